"""The learned first tuning of a surface: steps with momentum on a cheap stand-in for the users' rates.

In the dual uplink, user k sends the power p_k from each of its antennas. With H the users' channels from one array,
stacked and scaled by the roots of the powers, the errors of that array's MMSE receiver and the rates are

    M = (I + H H^H)^-1        r_k = -ln det M_kk        d r_k / d conj(H) = M_:k M_kk^-1 M_k: H

This needs no precoders, and at high SNR it is close to what the best ones reach. A network chooses the powers, the
weights of the rates and the shape of each move. It sees the elements only through sums, and every element moves by the
same rule, so one model serves any number of them in any order.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from .._linalg import cholesky, energy, forward_solve, identity_like, safe_divide, safe_sqrt
from ..methods.options import Options
from ..methods.task import Task
from ..systems.coefficients import UnitModulus
from ..systems.links import Links
from ..systems.signalling import proper_links
from .equivariant import SetNetwork, averaging, softly_within
from .features import TASK_FEATURES, level, relative, task_features

COURSE_FEATURES = 12
MOMENTUM, STEP_SIZE = 0.6, 1.5
"""Those of an untrained network."""
LOUDEST = 1e10
"""The stand-in's greatest channel gain. Beyond it, M would drown in rounding."""


@dataclass(frozen=True)
class Course:
    """What one round leaves to the next.

    Attributes:
        move: The last change of the `tuning`, ``(B, size)``.
        slope: The gradient along the set where that move began, over the gradient's mean magnitude.
        logits: Each user's logarithms of its power, its weight and the step size, ``(B, K, 3)``.
        left: The share of the rounds that is left, ``(B,)``.
    """

    tuning: Tensor
    move: Tensor
    slope: Tensor
    logits: Tensor
    left: Tensor


class LearnedTuning(nn.Module):
    def __init__(self, width: int, rounds: int) -> None:
        super().__init__()
        self.round, self.rounds = _Round(width), rounds

    def forward(self, task: Task, options: Options) -> Tensor:
        """The tuning ``(B, size)``. A set without small moves, or without a bound, gets the phases of the plain one."""
        links = proper_links(task.links) if task.links.topology.real else task.links
        surface = links.surface
        assert surface is not None
        allowed = surface.allowed if surface.allowed.continuous and not links.is_amplified else UnitModulus()
        links = replace(links, channels=links.channels.mean(2, keepdim=True), surface=replace(surface, allowed=allowed))
        tuning = allowed.from_phases(torch.ones_like(surface.to_ris[:, 0, 0, :, 0]))
        zeros, ones = torch.zeros_like(tuning), torch.ones_like(links.penalty)
        course = Course(tuning, zeros, zeros, ones.new_zeros(*ones.shape, 3), ones[:, 0])
        course = options.backend.repeat([self.round] * self.rounds, course, Task(links, task.table), self.rounds)
        return surface.allowed.project(course.tuning)


class _Round(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.network = SetNetwork(COURSE_FEATURES + TASK_FEATURES, 1, width, 5)

    def forward(self, course: Course, task: Task, rounds: int) -> Course:
        links, tuning, logits = task.links, course.tuning, softly_within(course.logits, 8.0)
        assert links.surface is not None
        allowed = links.surface.allowed
        rates, gradient = _dual_rates(links, allowed.coefficients(tuning), *logits[..., :2].exp().unbind(-1))
        magnitudes = allowed.magnitudes(gradient)
        unit = safe_divide(1.0, magnitudes.mean(-1, keepdim=True))
        slope = unit * allowed.free(tuning, gradient, allowed.direction(tuning, gradient))

        steepness, before, moved = (_mean(part, part) + 1e-12 for part in (slope, course.slope, course.move))
        onward = _mean(slope, course.move)
        of_draws = [
            *(level(part, 1e-6) for part in (steepness, moved)),
            (steepness / before).log().tanh(),
            onward * (steepness * moved).rsqrt(),
            _mean(slope, course.slope) * (steepness * before).rsqrt(),
            safe_divide(onward, _mean(course.slope, course.move)).tanh(),
            course.left,
        ]
        of_users = [2 * level(rates / (links.streams * links.subcarriers), 1e-2), relative(rates)]
        features = torch.stack([*of_users, *(part[:, None].expand_as(rates) for part in of_draws)], dim=-1)
        features = torch.cat([features, logits / 2, task_features(task)], dim=-1)
        outputs = softly_within(self.network(features, [averaging(links.structure.neighbours)]), 4.0)

        logits = course.logits + outputs[..., :3]
        step_size, momentum, floor = (
            part.mean(1, keepdim=True) for part in (logits[..., 2], *outputs[..., 3:].unbind(-1))
        )
        lengths = STEP_SIZE * softly_within(step_size, 4.0).exp() / (unit * magnitudes + floor.exp())
        after = allowed.project(tuning + lengths * slope + (MOMENTUM + momentum) * course.move)
        return Course(after, after - tuning, slope, logits, course.left - 1 / rounds)


def _dual_rates(links: Links, coefficients: Tensor, powers: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The r ``(B, K)`` in nats, and the gradient ``(B, size)`` of their weighted sum by the conjugate coefficients."""
    surface, topology, users = links.surface, links.topology, links.users
    assert surface is not None
    channels = (links.channels + surface.reflect(coefficients))[:, :, 0, list(topology.receivers)]
    bands, arrays, receive = channels.shape[1], channels.shape[3], channels.shape[4]
    powers = powers / links.cell_total(torch.ones_like(powers)) / (receive * bands)
    roots = safe_sqrt(powers / (1 + powers * energy(channels).sum((1, 3)) / LOUDEST))[:, None, :, None, None, None]
    stacked = (roots * channels).transpose(2, 3).flatten(3, 4)
    gram = stacked @ stacked.mH
    inverse_root = forward_solve(cholesky(gram + identity_like(gram)), identity_like(gram))
    own = list(topology.arrays[:users])
    rows = (inverse_root.mH @ inverse_root).unflatten(3, (users, receive))[:, :, own, list(range(users))]
    root = cholesky(rows.unflatten(-1, (users, receive)).diagonal(dim1=2, dim2=4).movedim(-1, 2))
    whitened = forward_solve(root, rows)
    sends = (torch.tensor(own, device=roots.device)[:, None] == torch.arange(arrays, device=roots.device)).double()
    weighted = whitened.conj()[:, :, :, None] * (weights[..., None] * sends)[:, None, :, :, None, None]
    slopes = torch.einsum("bskarx,bskrt->bsaxt", weighted, whitened @ stacked[:, :, own])
    slopes = roots * slopes.unflatten(3, (users, receive)).transpose(2, 3)
    rates = -2 * root.diagonal(dim1=-2, dim2=-1).real.log().sum((1, 3))
    return rates.clamp(min=0), surface.pull(slopes, topology.receivers, range(arrays)).sum(1)


def _mean(first: Tensor, second: Tensor) -> Tensor:
    return (first.conj() * second).real.mean(-1)
