"""The entries that run a tape, step after step, and differentiate it. See `tape.replay`.

The registers hold what is given, followed by what is carried. After each step the tape's outputs replace the latter.
"""

import numpy as np

from ..constants import ADJOINT_STEPS, ADJOINT_TOLERANCE, BREAKDOWN, STAGNANT
from .lanes import WIDTH, Lanes, any_lane, spread, sqrt, where
from .matrices import add_scaled, inner, safe_inverse, scale
from .memory import STOP, Rows, allocating, by_lane, copy, copy_where, fill, kernel, load, next_group, reals, store
from .sweeps import Surrogates, backward, forward
from .tape import Tape

GATE = 1
"""The carried register that says, if the steps are gated, whether a draw wants another."""


def replay(
    counter: np.ndarray,
    tape: Tape,
    surrogates: Surrogates,
    gated: bool,
    given: Rows,
    first: Rows,
    weights: Rows,
    trail: np.ndarray,
    last: Rows,
) -> None:
    """Take a step for each row of `weights`. `trail` ``(steps, B, T)`` gets the first T carried numbers after each."""
    registers, values = reals((given.shape[1] + last.shape[1],)), reals((tape.memory,))
    carried, draws = registers[given.shape[1] :], np.empty(WIDTH, np.int64)
    while next_group(counter, len(last), draws):
        load(registers, given, draws)
        load(carried, first, draws)
        for step in range(len(weights)):
            if counter[0] < STOP and (not gated or any_lane(carried[GATE] > 0.0)):
                forward(tape, surrogates, registers, weights[step], values)
                for place in range(len(carried)):
                    carried[place] = values[tape.outputs[place] >> 1]
            store(carried, trail[step], draws)
        store(carried, last, draws)


def pull_back(
    counter: np.ndarray,
    tape: Tape,
    surrogates: Surrogates,
    at_fixed_point: bool,
    inputs: tuple[Rows, ...],
    trail: np.ndarray,
    seeds: tuple[Rows, ...],
    slopes: tuple[Rows, ...],
) -> None:
    """The `slopes` by the `inputs` of `replay`: by what is given, what is first carried, and the weights.

    The `seeds` are the slopes by what is last carried, and by the trail's first register ``(B, steps)``. The weights'
    slopes get a row for each group of lanes, so that their sum does not depend on the threads. Each step is taken again
    just before it is differentiated: its slots then stay in the cache, where keeping them would fill the memory.
    """
    (given, first, weights), count = inputs, len(tape.outputs)
    registers, gradient = reals((given.shape[1] + count,)), reals((weights.shape[1] + given.shape[1] + count,))
    by_weights, by_given, by_carried = gradient[: weights.shape[1]], gradient[weights.shape[1] :], gradient[-count:]
    values, work = reals((tape.memory,)), reals((tape.memory,))
    seed, watched, draws = reals((count,)), reals((len(weights),)), np.empty(WIDTH, np.int64)
    while next_group(counter, len(seeds[0]), draws):
        load(registers, given, draws)
        fill(seed, 0.0)
        fill(watched, 0.0)
        own = np.where(draws == draws[0] + np.arange(WIDTH), draws, -1)  # a repeat of the last draw must not count
        load(seed, seeds[0], own)
        load(watched, seeds[1], own)
        fill(gradient, 0.0)
        for step in range(len(weights) - 1, -1, -1):
            load(registers[given.shape[1] :], trail[step - 1] if step else first, draws)
            forward(tape, surrogates, registers, weights[step], values)
            seed[0] += watched[step]
            if at_fixed_point:
                _solve_adjoint(tape, values, work, weights[step], len(gradient), seed)
            backward(tape, values, seed, work, weights[step], gradient)
            _sum_lanes(slopes[2][draws[0] // WIDTH][step * len(by_weights) :], by_weights)
            copy(seed, by_carried)
            fill(by_carried, 0.0)
            fill(by_weights, 0.0)
        store(by_given, slopes[0], own)
        store(seed, slopes[1], own)


@kernel
def _sum_lanes(out: np.ndarray, array: Lanes) -> None:
    numbers = by_lane(array)
    for index in range(len(numbers)):
        for lane in range(WIDTH):
            out[index] += numbers[index, lane]


@allocating
def _solve_adjoint(tape: Tape, values: Lanes, work: Lanes, weights: np.ndarray, inputs: int, right: Lanes) -> None:
    """Replace `right` by the v with v - J^T v = right, where J is the step's Jacobian. See `methods.krylov.gmres`."""
    size, most = len(right), min(len(right), ADJOINT_STEPS)
    images, sources, gradient = reals((most + 1, size)), reals((most + 1, size)), reals((inputs,))
    residual, norm = reals((size,)), sqrt(inner(right, right))
    add_scaled(residual, safe_inverse(norm), right)
    copy(sources[0], residual)
    fill(right, 0.0)
    running, before = norm > 0.0, spread(1.0)
    for count in range(most):
        if not any_lane(running):
            break
        image, source = images[count], sources[count]
        fill(gradient, 0.0)
        backward(tape, values, source, work, weights, gradient)
        copy(image, source)
        add_scaled(image, spread(-1.0), gradient[-size:])
        length = sqrt(inner(image, image))
        for earlier in range(2 * count):
            overlap = inner(image, images[earlier % count])
            add_scaled(image, -overlap, images[earlier % count])
            add_scaled(source, -overlap, sources[earlier % count])
        remaining = sqrt(inner(image, image))
        running &= remaining > BREAKDOWN * length
        for vector in (image, source):
            scale(vector, 1.0 / remaining)
            copy_where(~running, vector, images[most])
        share = inner(image, residual)
        add_scaled(right, share * norm, source)
        add_scaled(residual, -share, image)
        after = sqrt(inner(residual, residual))
        running &= after > ADJOINT_TOLERANCE
        add_scaled(sources[count + 1], where(running & (after < STAGNANT * before), 1.0 / after, 0.0), residual)
        copy_where(running & (after >= STAGNANT * before), sources[count + 1], image)
        before = after
