"""The search for a feasible start. It is the ordinary ascent on other tables."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._batch import choose, positions, put, take
from ..._linalg import energy
from ...objectives.lowering import least_served_rate, least_slack
from ...result import Status
from ..options import Options
from ..task import Iterate, Outcome, Task, Variables

SEARCH_STEPS = 300
ROUGH = 1e-4
"""The tolerance of the Shannon stage, which only has to lift every user out of the valley of negative rates."""
RETREATS = (7 / 8, 3 / 4, 1 / 2, 1 / 4, 1 / 8)


def run_from(task: Task, variables: Variables, options: Options) -> Outcome:
    """The ascent from each of a draw's starts, after a search for a feasible one where that is needed."""
    outcome = options.backend.ascend(task, variables, options)
    if outcome.has_converged or not len(lost := positions(outcome.status == Status.INFEASIBLE)):
        return outcome
    part = take(task, lost // (len(outcome.status) // len(task)))
    if not len(hopeful := positions(~is_hopeless(part))):
        return outcome
    part, lost = take((part, lost), hopeful)
    start = take(variables, lost)
    return outcome.patched(lost, options.backend.ascend(part, find_feasible(part, start, options), options))


def is_hopeless(task: Task) -> Tensor:
    """Whether it is proven that some user who must be served can get no positive rate, ``(B,)``.

    At a total SINR g, the log determinants are below g and the dispersion is above g / (1 + g), or twice that for a
    Gaussian code. That sets a least g, and without any interference a least power, which the cell may not have.
    """
    links, topology = task.links, task.links.topology
    if links.surface is not None:
        return torch.zeros_like(task.table.served[:, 0])
    penalty = links.penalty.amin(-1, keepdim=True) if topology.splits else links.penalty
    needed = (
        (0.25 + (1 if topology.optimal_dispersion else 2) * penalty**2 / topology.scale).sqrt() - 0.5
    ) * task.table.served
    gains = energy(links.channels).amax((1, 2))[:, list(topology.receivers)]
    gains = gains.amax(-1) if topology.splits else gains[:, range(links.users), list(topology.arrays)]
    power = torch.where(needed > 0, needed / gains, 0.0)
    # A common message serves all with the same power. Budgets of two kinds allow up to twice the unit.
    return ((power if topology.splits else links.cell_total(power)) > (1 if links.isotropic else 2)).any(-1)


def find_feasible(task: Task, variables: Variables, options: Options) -> Variables:
    """Variables from which to start: feasible if one was found, and otherwise with the best margin found.

    First every served user gets a positive rate, from the max-min Shannon rate if packets are short. Then the least
    slack of the constraints is maximised until it is positive.
    """
    search = Options(engine=options.engine, max_iterations=SEARCH_STEPS, inexact=options.inexact, target=0.0)
    iterate = start = options.backend.make_iterate(task, variables)
    if len(lost := positions(~iterate.in_domain)):
        part, found = take((task, variables), lost)
        table = least_served_rate(part.table)
        if part.links.topology.short_packets:
            topology = part.links.topology._replace(short_packets=False)
            shannon = replace(part.links, penalty=torch.zeros_like(part.links.penalty), topology=topology)
            rough = search._replace(tolerance=ROUGH, target=torch.inf)
            found = options.backend.ascend(Task(shannon, table), found, rough).iterate.variables
        found = options.backend.ascend(Task(part.links, table), found, search).iterate.variables
        iterate = put(iterate, lost, options.backend.make_iterate(part, found))
    if len(short := positions(iterate.in_domain & ~iterate.feasible)):
        part, found = take((task, iterate.variables), short)
        found = options.backend.ascend(Task(part.links, least_slack(part.table)), found, search).iterate.variables
        iterate = put(iterate, short, options.backend.make_iterate(part, found))
    if len(partial := positions(iterate.feasible & ~task.table.served.all(-1))):
        iterate = put(iterate, partial, _retreat(*take((task, start, iterate), partial), options))
    return iterate.variables


def _retreat(task: Task, start: Iterate, found: Iterate, options: Options) -> Iterate:
    """The best feasible point on the way back to the start.

    The search silences the users that no constraint protects, and a silent user never comes back.
    """
    best, near, far = found, start.variables.precoders, found.variables.precoders
    for share in RETREATS:
        iterate = options.backend.make_iterate(task, replace(found.variables, precoders=near + share * (far - near)))
        best = choose(iterate.feasible & (iterate.value > best.value), iterate, best)
    return best
