"""Where a surface begins."""

import torch
from torch import Tensor

from ..._linalg import energy, safe_divide
from ...systems.links import Links
from ...systems.ris import random_phases
from ...systems.surfaces.surface import Surface
from ...systems.topology import Topology
from ..options import Options
from ..steps import quasi_newton
from ..task import Task
from .dual_uplink import dual_rates, mean_links
from .streams import chooses_streams

ALIGNMENTS = 8
CLIMBS, MOMENTUM, STEP_SIZE = 20, 0.75, 1.2
"""The moves on the stand-in, each of which costs a fraction of a true step."""
LEAST_RATE = 1e-12


def first_tuning(task: Task, options: Options) -> Tensor | None:
    """The stand-in serves every stream, so it misleads where some must go. Stored weights expect the alignment."""
    if task.links.surface is None:
        return None
    climbs = quasi_newton.applies(task, options) and not chooses_streams(task)
    return (_climbed if climbs else _aligned)(mean_links(task.links), options)


def _climbed(links: Links, options: Options) -> Tensor:
    """A tuning that raises the product of the users' `dual_rates`.

    It starts from a chirp, as equal phases are a stationary point if the channels are real.
    """
    assert links.surface is not None
    chirp = torch.arange(1, links.surface.elements + 1, dtype=torch.float64, device=links.penalty.device).square()
    tuning = links.surface.allowed.from_phases(torch.exp(1j * chirp)).expand(len(links), -1)
    first = tuning, torch.zeros_like(tuning), torch.ones_like(links.penalty)
    return options.backend.repeat([_climb] * CLIMBS, first, links)[0]


def _climb(course: tuple[Tensor, Tensor, Tensor], links: Links) -> tuple[Tensor, Tensor, Tensor]:
    """The next tuning, the move that leads there, and the weights of the rates."""
    assert links.surface is not None
    (tuning, move, weights), allowed = course, links.surface.allowed
    rates, gradient = dual_rates(links, allowed.coefficients(tuning), torch.ones_like(weights), weights)
    slope, bend = allowed.free(tuning, gradient, allowed.direction(tuning, gradient)), allowed.magnitudes(gradient)
    after = allowed.moved(tuning, safe_divide(STEP_SIZE, bend + bend.mean(-1, keepdim=True)) * slope + MOMENTUM * move)
    return after, after - tuning, 1 / rates.clamp(min=LEAST_RATE)


def _aligned(links: Links, options: Options) -> Tensor:
    """A tuning that raises the product of the users' own channel gains, by a few steps of the power method."""
    surface, direct = links.surface, links.channels[:, :, 0]
    assert surface is not None
    ones = surface.allowed.from_phases(torch.ones_like(surface.to_ris[:, 0, 0, :, 0]))
    return surface.allowed.project(options.backend.repeat([_align] * ALIGNMENTS, ones, direct, surface, links.topology))


def _align(tuning: Tensor, direct: Tensor, surface: Surface, topology: Topology) -> Tensor:
    receivers, arrays = direct.shape[2:4]
    own = direct.real.new_zeros(receivers, arrays)
    own[list(topology.receivers), list(topology.arrays[: topology.users])] = 1
    channels = direct + surface.reflect(tuning)[:, :, 0]
    weighted = channels * safe_divide(own, energy(channels).sum(1, keepdim=True))[..., None, None]
    return surface.allowed.aligned(tuning, surface.pull(weighted, range(receivers), range(arrays)).sum(1))


def random_tuning(links: Links, generator: torch.Generator) -> Tensor:
    """Uniform phases, the same for every draw."""
    assert links.surface is not None
    allowed, phases = links.surface.allowed, random_phases(generator, links.surface.elements)
    return allowed.project(allowed.from_phases(phases.to(links.penalty.device))).expand(len(links), -1)
