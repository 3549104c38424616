"""PyTorch code, recorded for one draw and replayed in the kernels for all.

A step of a small system is a thousand calls into torch on a few numbers each. So the step is called once with
`Symbolic` tensors, which write down every operation on every real number. A kernel runs that tape for eight draws at a
time, and runs it backwards for the gradient. The PyTorch code stays the only statement of the mathematics.

    symbols.py      tensors whose entries are slots of a tape
    operations.py   what torch's functions do to them
    recording.py    from a function and the shapes of its arguments to a tape, once
    replay.py       a tape as a differentiable function of tensors

Recorded code takes tensors that lead with the batch, never mixes draws, and neither branches on a tensor's value nor
writes to one. Whatever cannot be recorded, or is too large to gain from it, raises `NotRecordable` and runs in PyTorch.
"""
