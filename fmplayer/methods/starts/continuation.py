"""Continuation in the SNR, for a surface whose gradient would drown in the rounding of the precoders' nulls."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._batch import positions, put, repeated, take
from ..._linalg import energy
from ...systems.links import Links
from ..options import Options
from ..steps import quasi_newton
from ..task import Task, Variables
from .candidates import default_start
from .feasibility import run_from

LOUD, QUIET = 1e12, 1e9
"""Channel gains at full power. The best tuning hardly changes above the second."""


def from_lower_snr(task: Task, variables: Variables, options: Options) -> Variables:
    """The starts, of which those that are too loud begin anew with the tuning that they reach at a lower SNR."""
    if not quasi_newton.applies(task, options) or (_loudest(task.links) <= LOUD).all():
        return variables
    task = repeated(task, len(variables.precoders) // len(task))
    gain = energy(task.links.at(variables.tuning).channels).flatten(1).amax(1)
    if not len(loud := positions(gain > LOUD)):
        return variables
    part, start, factor = take((task, variables, (QUIET / gain).sqrt().view(-1, 1, 1, 1, 1)), loud)
    links, surface = part.links, part.links.surface
    assert surface is not None
    surface = replace(surface, from_ris=factor * surface.from_ris)
    quiet = Task(replace(links, channels=factor[..., None, None] * links.channels, surface=surface), part.table)
    found = run_from(quiet, default_start(quiet, options, start.tuning, start.order), options).iterate.variables
    return put(variables, loud, default_start(part, options, found.tuning, found.order))


def _loudest(links: Links) -> Tensor:
    """A bound ``(B,)`` on the channel gains with any passive tuning."""
    assert links.surface is not None
    parts = links.channels, links.surface.to_ris, links.surface.from_ris
    direct, arriving, onward = (torch.view_as_real(part.resolve_conj()).flatten(1).square().sum(1) for part in parts)
    return 2 * direct + 4 * arriving * onward
