"""A whole solve of one chunk of draws: starts, the way to feasibility, the ascent, and moves between optima."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import islice

import torch
from torch import Tensor

from ..._batch import map_tensors, positions, take
from ...systems.coefficients import UnitModulus
from ...systems.links import Variables
from ...systems.signalling import proper_links, real_precoders
from ..batching.reduction import solve_reduced
from ..options import Options
from ..task import Outcome, Task
from .candidates import default_start, further_starts, given_start, least_starts
from .continuation import from_lower_snr
from .feasibility import run_from
from .neighbours import past_stalls, with_better_order, without_weak_messages
from .nominal import private_links
from .stream_choices import is_crowded, one_stream_fewer
from .stream_moves import can_move, with_better_streams
from .streams import score
from .thinning import can_thin, thinned_start

RELAXED_TOLERANCE = 1e-4
"""For the continuous phases that are then rounded, which loses more than this anyway."""


def best_of_starts(task: Task, init: Variables | None, starts: int, seed: int, options: Options) -> Outcome:
    """The best of several runs, with the history and the step count of the winner. A given start is only continued."""
    if init is not None or not can_move(task, options):
        outcome = _best_run(task, _starts(task, init, starts, seed, options), options)
    else:
        outcome = with_better_streams(task, _first_optimum(task, seed, options), options)
        if starts > 1:  # These come last, so that they cannot lead the moves astray: more starts never lose.
            further = _best_run(task, _starts(task, None, starts, seed, options), options)
            better = positions(score(further.iterate) > score(outcome.iterate))
            outcome = outcome.patched(better, take(further, better))
    if init is None and outcome.iterate.variables.order is not None:
        outcome = with_better_order(task, outcome, options)
    outcome = past_stalls(task, outcome, options)
    return outcome.lasting(max(outcome.iterations.tolist()) + 1)


def _first_optimum(task: Task, seed: int, options: Options) -> Outcome:
    if not is_crowded(task.links):
        return _best_run(task, _starts(task, None, 1, seed, options), options)
    variables, options = one_stream_fewer(task, options), options._replace(streams_are_off=True)
    if least_starts(task) == 1:
        return _best_run(task, variables, options, options.tolerance)
    return _best_run(task, _joined(task, [_starts(task, None, 1, seed, options), variables]), options)


def _best_run(task: Task, variables: Variables, options: Options, tie: float = 0) -> Outcome:
    """Each draw's best run. A start must win by the share `tie` for each place that it stands behind another."""
    outcome = without_weak_messages(task, run_from(task, variables, options), options)
    if outcome.status.numel() == len(task):
        return outcome
    merit = (outcome.iterate.value if outcome.has_converged else score(outcome.iterate)).view(len(task), -1)
    handicaps, firsts = _places(*merit.shape, tie, merit.device)
    return take(outcome, merit.addcmul(merit.abs(), handicaps).argmax(1) + firsts)


@lru_cache(maxsize=16)
@torch.inference_mode(False)  # what is cached during validation must still serve training
def _places(draws: int, starts: int, tie: float, device: torch.device) -> tuple[Tensor, Tensor]:
    """The share of its merit that each start gives up, and the row of each draw's first start."""
    handicaps = -tie * torch.arange(starts, dtype=torch.float64, device=device)
    return handicaps, starts * torch.arange(draws, device=device)


def _starts(task: Task, init: Variables | None, starts: int, seed: int, options: Options) -> Variables:
    """Each draw's starts, in a row."""
    surface, count = task.links.surface, max(starts, least_starts(task)) if init is None else starts
    rounds = surface is not None and not surface.allowed.continuous and options.method == "accelerated"
    relaxed = _with_continuous_phases(task) if rounds else task
    first = thinned_start if can_thin(task, options) else default_start
    beginnings = [first(relaxed, options) if init is None else init]
    beginnings += islice(further_starts(relaxed, options, seed), count - 1)
    variables = _joined(task, beginnings)
    if surface is not None and init is None:
        variables = from_lower_snr(relaxed, variables, options)
    if rounds and init is None:  # a discrete set starts from the optimum over all phases, which is rounded below
        rough = options._replace(tolerance=max(options.tolerance, RELAXED_TOLERANCE))
        variables = run_from(relaxed, variables, rough).iterate.variables
    if surface is not None and variables.tuning is not None:
        variables = replace(variables, tuning=surface.allowed.project(variables.tuning))
    return variables if init is not None else _joined(task, [variables, *_simpler_optima(task, starts, seed, options)])


def _simpler_optima(task: Task, starts: int, seed: int, options: Options) -> Iterator[Variables]:
    """The optimum without common messages, and that with proper signals: each as it is, and moved off its symmetry.

    No run ends below its start, so the richer scheme is never the worse one.
    """

    def optimum(simpler: Task) -> Variables:
        found = solve_reduced(
            simpler, None, options, lambda task, *_: best_of_starts(task, None, starts, seed, options)
        )
        return found.iterate.variables

    links = task.links
    if links.topology.splits:
        private = optimum(Task(private_links(links), task.table))
        common = (0, 0, 0, 0, 0, len(links.topology.cells) - links.users)
        split = torch.ones_like(links.penalty)
        linear = replace(private, precoders=torch.nn.functional.pad(private.precoders, common), split=split)
        yield from (linear, given_start(task, linear, options, has_common=False, is_real=True))
    if links.topology.real:
        found = optimum(Task(proper_links(links), task.table))
        proper = replace(found, precoders=real_precoders(found.precoders))
        yield from (proper, given_start(task, proper, options, has_common=True, is_real=False))


def _joined(task: Task, parts: Sequence[Variables]) -> Variables:
    """The starts of all parts, with those of each draw in a row."""

    def join(*pieces: Tensor) -> Tensor:
        return torch.cat([piece.unflatten(0, (len(task), -1)) for piece in pieces], dim=1).flatten(0, 1)

    return parts[0] if len(parts) == 1 else map_tensors(join, *parts)


def _with_continuous_phases(task: Task) -> Task:
    assert task.links.surface is not None
    return Task(replace(task.links, surface=replace(task.links.surface, allowed=UnitModulus())), task.table)
