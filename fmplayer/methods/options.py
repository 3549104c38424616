"""How a run is to go."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from .._names import check_name
from ..engines import ENGINES
from ..systems.arguments import POSITIVE, checked_count, checked_setting
from .backends import load_backend

if TYPE_CHECKING:
    from .backends.pytorch import Backend

METHODS = ("accelerated", "mm", "dinkelbach")
"""Those that take steps, and so can be layers."""
QUADRATIC_TRANSFORM = "quadratic-transform"
TOLERANCE = 1e-6
MAX_ITERATIONS = 2000
MOST_ITERATIONS = 1_000_000
LAYER_TOLERANCE = 1e-13
"""A layer of fixed depth stops early only where another step would change nothing."""


class Options(NamedTuple):
    """The same for every draw.

    Attributes:
        tolerance: On the stationarity residual, or on the relative change for the paper's methods.
        inexact: Whether a surrogate may be solved only as far as the ascent needs.
        safeguard: Whether a step that makes a draw worse is rejected. Only training turns this off.
        target: A draw is finished as soon as its value exceeds this.
        true_receivers: Whether the solver must see the users' own antennas, and not a basis of what they receive.
        streams_are_off: Whether the starts leave streams out, so that receivers have antennas to turn away.
    """

    method: str = "accelerated"
    engine: str = "auto"
    tolerance: float = TOLERANCE
    max_iterations: int = MAX_ITERATIONS
    inexact: bool = False
    safeguard: bool = True
    target: float = math.inf
    true_receivers: bool = False
    streams_are_off: bool = False

    @property
    def backend(self) -> "Backend":
        return load_backend(self.engine)

    def for_a_step(self) -> "Options":
        """Without what only the loop reads, so that runs of any length share their step's tape."""
        return self._replace(max_iterations=1, streams_are_off=False, true_receivers=False)


def checked_options(
    method: str, engine: str, tolerance: float | None, max_iterations: int | None, methods: Iterable[str] = METHODS
) -> Options:
    check_name("method", method, methods)
    check_name("engine", engine, ENGINES)
    steps = MAX_ITERATIONS if max_iterations is None else checked_count("max_iterations", max_iterations, least=0)
    if steps > MOST_ITERATIONS:
        raise ValueError(f"{steps:,} iterations exceed the limit of {MOST_ITERATIONS:,}.")
    return Options(
        method=method,
        engine=engine,
        tolerance=TOLERANCE if tolerance is None else float(checked_setting("tolerance", tolerance, POSITIVE)),
        max_iterations=steps,
    )
