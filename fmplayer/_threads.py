"""How torch and the kernels share the threads that the user has given to torch."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

_GIVEN: ContextVar[int] = ContextVar("threads", default=0)


def given_threads() -> int:
    return _GIVEN.get() or torch.get_num_threads()


@contextmanager
def torch_threads(most: int) -> Iterator[None]:
    """Hold torch to so many threads. After any operation its others would spin for milliseconds on their cores."""
    if most >= (before := torch.get_num_threads()):
        yield
        return
    token = _GIVEN.set(given_threads())
    torch.set_num_threads(most)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _GIVEN.reset(token)
