"""The native engine: Newton's method on the few multipliers of a surrogate, in batched PyTorch."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._batch import choose, detach, is_symbolic, positions, put, take, wants_gradient
from .._linalg import inner
from ..constants import (
    ARGUMENT_CUT,
    BACKTRACK,
    DEEPEST_CUT,
    LEAST_MULTIPLIER,
    MAX_NEWTON_STEPS,
    NOISE,
    ROUNDING,
    SHALLOWEST_CUT,
    USABLE,
)
from .dual import Response, first_multipliers, newton_system, normalised, respond
from .surrogate import Multipliers, Solution, Surrogate


def solve(surrogate: Surrogate, warm: Tensor | None, accuracy: float) -> Solution:
    """Solve to a duality gap of `accuracy` times the gain. Gradients come from the optimality conditions."""
    with torch.no_grad():
        solution = _minimise_dual(detach(surrogate), warm, accuracy)
    return with_gradient(surrogate, solution)


def with_gradient(surrogate: Surrogate, solution: Solution) -> Solution:
    """Attach the implicit gradient to a solution, whichever engine found it.

    One Newton step on the optimality conditions is taken with constant matrices and with residuals from which their
    own values are subtracted. It moves nothing, and its derivative is that of the solution.
    """
    if not wants_gradient(surrogate):
        return solution
    # In PyTorch, the NaN of a draw that was not solved would reach its gradient. A tape keeps it out.
    if not is_symbolic(solution.solved) and not solution.solved.all():
        index = positions(solution.solved)
        return put(solution, index, with_gradient(*take((surrogate, solution), index))) if len(index) else solution

    def variation(tensor: Tensor) -> Tensor:
        return tensor - tensor.detach()

    multipliers, step, quadratics = solution.multipliers, solution.step, surrogate.quadratics
    with torch.no_grad():
        response = respond(surrogate, multipliers)
        system = newton_system(surrogate, multipliers, response)
        gradients = quadratics.gradients(response.step, system.mix)
    linear = surrogate.linearised(multipliers.arguments)
    prices = linear.prices(multipliers.rows)
    values, stationarity = surrogate.values(step, prices), quadratics.gradients(step, prices[:, None])[:, 0]
    stationarity = stationarity - surrogate.proximity[:, None, None, None] * step
    push = response.factorisation.solve(variation(stationarity))
    conditions = variation(torch.cat([linear.rows(values), surrogate.atom_arguments(values)], dim=1))
    delta = system.solve(-conditions - 2 * inner(gradients, push[:, None]).sum(-1), surrogate.structure.group)
    push = push + response.factorisation.solve((delta[..., None, None, None] * gradients).sum(1))
    rows, atoms = delta.split([len(surrogate.form.groups), len(surrogate.form.parents)], dim=1)
    moved = Multipliers(multipliers.rows + rows, multipliers.arguments - system.compliance * atoms)
    return choose(solution.solved, Solution(step + push, moved, solution.solved), solution)


@dataclass(frozen=True)
class _Search:
    """The best multipliers so far, and the direction and length of the next trial from them."""

    multipliers: Multipliers
    step: Tensor
    dual: Tensor
    error: Tensor
    direction: Multipliers
    length: Tensor


def _minimise_dual(surrogate: Surrogate, warm: Tensor | None, accuracy: float) -> Solution:
    first, point = first_multipliers(surrogate, warm), surrogate.quadratics.point
    unknown = torch.full_like(surrogate.base[:, 0], torch.inf)
    still = Multipliers(torch.zeros_like(first.rows), torch.zeros_like(first.arguments))
    best = search = _Search(first, torch.zeros_like(point), unknown, unknown, still, torch.zeros_like(unknown))
    active = torch.arange(len(point), device=point.device)
    for count in range(1, MAX_NEWTON_STEPS + 1):
        trial = _trial(search, surrogate.structure.group)
        response = respond(surrogate, trial)
        finished = response.error <= accuracy * response.dual.abs() + ROUNDING
        # Near the solution the dual's descent drowns in rounding, and the error has to vouch for a step.
        level = (response.dual <= search.dual + 10 * ROUNDING) & (response.error < search.error)
        better = (response.dual < search.dual) | level | finished
        accepted = _Search(trial, response.step, response.dual, response.error, search.direction, search.length)
        search = choose(better, accepted, replace(search, length=BACKTRACK * search.length))
        finished |= (~better & ((search.length < DEEPEST_CUT) | (search.error < NOISE))) | (count == MAX_NEWTON_STEPS)
        if finished.any():
            best = put(best, active[finished], take(search, finished))
            if finished.all():
                break
            going = positions(~finished)
            active, surrogate, search, response, better = take((active, surrogate, search, response, better), going)
        turned = replace(search, direction=_direction(surrogate, search, response), length=torch.ones_like(search.dual))
        search = choose(better, turned, search)
    solved = best.error <= accuracy * best.dual.abs().nan_to_num(posinf=0) + USABLE
    return Solution(*choose(solved, (best.step, best.multipliers), (torch.zeros_like(point), first)), solved)


def _cut(error: Tensor) -> Tensor:
    return error.clamp(DEEPEST_CUT, SHALLOWEST_CUT)[:, None]


def _trial(search: _Search, group: Tensor) -> Multipliers:
    now, direction, length = search.multipliers, search.direction, search.length[:, None]
    rows = torch.maximum(now.rows + length * direction.rows, _cut(search.error) * now.rows)
    arguments = torch.maximum(now.arguments + length * direction.arguments, ARGUMENT_CUT * now.arguments)
    return Multipliers(normalised(rows.clamp(min=LEAST_MULTIPLIER), group), arguments)


def _direction(surrogate: Surrogate, search: _Search, response: Response) -> Multipliers:
    system = newton_system(surrogate, search.multipliers, response)
    delta = system.solve(-torch.cat([response.slack, response.mismatch], dim=1), surrogate.structure.group)
    rows = response.slack.shape[1]
    return Multipliers(delta[:, :rows], -system.compliance * delta[:, rows:])
