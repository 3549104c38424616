"""The cell of Soleymani et al. (arXiv 2502.01077), with its surface."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..arguments import checked_count
from .fading import RICIAN_FACTOR
from .window import Stream, Window, checked_shape

_BASE_STATION = np.array([0.0, 0.0, 25.0])
_SURFACE = np.array([140.0, 0.0, 15.0])
_USERS_CENTRE = np.array([130.0, 0.0, 1.5])
_USERS_SPREAD = np.array([20.0, 20.0, 0.0])
_NOISE_WATTS = 10 ** ((-174 - 30) / 10) * 1.5e6


@dataclass(frozen=True, kw_only=True, eq=False)
class Cell:
    """Draws of a cell with a surface of M elements, path loss included.

    Attributes:
        H: The direct links, ``(draws, K, Nr, Nt)``.
        to_ris: The link from the base station to the surface, ``(draws, M, Nt)``.
        from_ris: The links from the surface to the users, ``(draws, K, Nr, M)``.
        noise: The noise variance in watts.
        positions: The users' coordinates in metres, ``(draws, K, 3)``.
        is_uplink: Whether `uplink` has turned the links round.
    """

    H: Tensor
    to_ris: Tensor
    from_ris: Tensor
    noise: float
    positions: Tensor
    is_uplink: bool = False

    def __repr__(self) -> str:
        return f"Cell(H of shape {tuple(self.H.shape)}, {self.from_ris.shape[-1]} elements, noise {self.noise:.4g} W)"

    def uplink(self) -> "Cell":
        """The same links in the other direction, for an `Uplink`: each is transposed, by reciprocity.

        With Nr now the base station's antennas, `to_ris` is ``(draws, K, M, Nt)`` and `from_ris` ``(draws, Nr, M)``.
        """
        return replace(
            self, H=self.H.mT, to_ris=self.from_ris.mT, from_ris=self.to_ris.mT, is_uplink=not self.is_uplink
        )

    def system_inputs(self, uplink: bool) -> dict[str, Any]:
        """What a system that is made from the cell takes from it."""
        if self.is_uplink and not uplink:
            raise ValueError("These are the links of cell.uplink(). Make an Uplink, or give the cell itself.")
        return vars(self if self.is_uplink == uplink else self.uplink())


def paper_cell(
    draws: int,
    users: int,
    receive_antennas: int,
    transmit_antennas: int,
    *,
    elements: int = 20,
    seed: int = 0,
    first: int = 0,
) -> Cell:
    """The paper's cell, whose direct links have about 43 dB of SNR per antenna pair at 10 W.

    The base station stands at (0, 0, 25) m and the surface at (140, 0, 15) m. Each draw places the users uniformly
    in a 20 m square centred on (130, 0, 1.5) m. A link's power gain in dB is

        reference + antenna gain - 10 exponent log10(distance)

    with (-35.9, 6, 3.75) for the direct links, (-30, 6, 2.2) to the surface and (-30, 5.5, 2.2) from it. Direct links
    are Rayleigh and the others Rician with factor 3. The noise is -174 dBm/Hz over 1.5 MHz. The positions and the
    direct links do not depend on `elements`.
    """
    elements = checked_count("elements", elements)
    shape = checked_shape(draws, users, receive_antennas, transmit_antennas, elements)
    users, receive_antennas, transmit_antennas = shape
    random = Window.checked(draws, seed, first)
    direct = random.gaussian(Stream.DIRECT, shape)
    to_ris = random.rician(Stream.TO_RIS, (elements, transmit_antennas), RICIAN_FACTOR)
    from_ris = random.rician(Stream.FROM_RIS, (users, receive_antennas, elements), RICIAN_FACTOR)
    positions = _USERS_CENTRE + _USERS_SPREAD * (random.uniform(Stream.POSITIONS, (users, 3)) - 0.5)
    return Cell(
        H=torch.from_numpy(direct * _amplitude(positions - _BASE_STATION, -35.9 + 6, 3.75)),
        to_ris=torch.from_numpy(to_ris * _amplitude(_SURFACE - _BASE_STATION, -30 + 6, 2.2)),
        from_ris=torch.from_numpy(from_ris * _amplitude(positions - _SURFACE, -30 + 5.5, 2.2)),
        noise=_NOISE_WATTS,
        positions=torch.from_numpy(positions),
    )


def _amplitude(offset: NDArray[np.float64], gain_at_one_metre_db: float, exponent: float) -> NDArray[np.float64]:
    """The root of the power gain over each ``(..., 3)`` offset in metres, as ``(..., 1, 1)``."""
    distance = np.linalg.norm(offset, axis=-1, keepdims=True)[..., None]
    return 10 ** (gain_at_one_metre_db / 20) * distance ** (-exponent / 2)
