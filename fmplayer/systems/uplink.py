"""Users who send to one receiver."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from .sources import takes_sources
from .system import System
from .topology import Wiring


@takes_sources
@dataclass(eq=False, repr=False)
class Uplink(System):
    """One receiver with Nr antennas gets ``sum_k H[k] @ x_k`` from K users with Nt antennas each.

    Args:
        H: The channels ``(..., K, Nr, Nt)``.
        power: Each user's budget in watts, broadcasting against ``(..., K)``.
        noise: That of the one receiver, broadcasting against ``(..., 1)``.

    The other arguments are those of `System`.
    """

    LINK_AXES: ClassVar[Mapping[str, str]] = {"K": "transmitter"}

    def _wire(self) -> Wiring:
        return Wiring((0,) * self.transmitters, tuple(range(self.transmitters)))
