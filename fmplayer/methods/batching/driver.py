"""From a user's system and goal to tasks, chunk by chunk, and from their outcomes back to one `Result`."""

from collections.abc import Callable

from torch import Tensor

from ..._batch import map_tensors, tensors, wants_gradient
from ..._threads import torch_threads
from ..._transforms import first_order, on_inputs_device, refuse_tangents
from ...objectives.goal import Goal
from ...objectives.lowering import lower_goal
from ...result import Result
from ...systems.arguments import Array, Draws
from ...systems.combinations import PAPER_SURFACE, check_system
from ...systems.designs import checked_design, in_precision, lift_precoders, lower_design
from ...systems.links import Links
from ...systems.lowering import lower_system
from ...systems.system import System, checked_system
from ..options import Options
from ..starts.candidates import given_start
from ..task import Outcome, Task
from .gathering import Gathering
from .reduction import Solver, solve_reduced
from .sizing import sized, threads_for_torch


def streams_for(system: System, goal: Goal) -> tuple[int, ...]:
    """Each user's streams."""
    for_sinr = "sinr" in goal.metrics
    streams = checked_system(system).streams or (1 if for_sinr else system.most_streams)
    counts = (streams,) * system.users if isinstance(streams, int) else tuple(streams)
    if for_sinr and max(counts) > 1:
        raise ValueError(f"The SINR is defined for one stream per user, but streams is {system.streams}.")
    return counts


@on_inputs_device
def drive(
    system: System,
    goal: Goal,
    init: Array | Result | None,
    options: Options,
    solver: Solver,
    *,
    seed: int = 0,
    copies: int = 1,
    progress: Callable[[int], object] | None = None,
) -> Result:
    """Apply `solver` to the draws in the solvers' units. `copies` is how many runs it holds for a draw at once."""
    streams, device = streams_for(system, goal), system.H.device
    alternates = options.method in ("mm", "dinkelbach") and system.ris is not None and system.ris.is_optimised
    check_system(system, {*goal.metrics, options.method, *[PAPER_SURFACE] * alternates})
    if goal.tensors():
        goal.check_again()
    batch, design = goal.batch_shape(system.batch_shape, system.users), None
    if init is not None:
        design = checked_design(system, "init", init, batch, max(streams))
        batch = design.batch
    engine, size = sized(system, goal, streams, options, batch.numel() * copies)
    threads = threads_for_torch(options.engine, engine, size, batch.numel() * copies)
    options, total, size = options._replace(engine=engine), batch.numel(), max(1, size // copies)

    def solved(draws: Draws) -> Result:
        links, baseline = lower_system(system, draws, streams, seed=seed, for_mse="mse" in goal.metrics)
        task, first = Task(links, lower_goal(goal, draws, system.users)), None
        if design is not None:
            given, has_common = lower_design(system, design, links, draws), design.common_precoder is not None
            first = given_start(task, given, options, has_common=has_common, is_real=design.real)
        refuse_tangents(tensors((task, first)))
        if links.radius is not None and wants_gradient((task, first)):
            check_system(system, ["gradients"])
        outcome = first_order(solve_reduced(*first_order((task, first)), options, solver))
        return in_precision(system, _result(system, links, draws, outcome, baseline, goal.minimised))

    gathering: Gathering | None = None
    for start in range(0, total, size):
        draws = Draws(batch, start, min(start + size, total), device)
        with torch_threads(threads):
            part = solved(draws)
        if total > size:
            gathering = gathering or Gathering(part, total)
            gathering.add(part, draws)
        if progress is not None:
            progress(draws.size)
    whole = gathering.result() if gathering else part
    return whole if len(batch) == 1 else map_tensors(lambda tensor: tensor.reshape((*batch, *tensor.shape[1:])), whole)


def _result(
    system: System, links: Links, draws: Draws, outcome: Outcome, baseline: Tensor | None, minimised: bool
) -> Result:
    iterate, variables, surface = outcome.iterate, outcome.iterate.variables, links.surface
    precoders, common = lift_precoders(system, links, draws, variables.precoders)
    common_rates = iterate.message_rates[:, list(links.topology.shared)] if common is not None else None
    plain = precoders.ndim == 4 and common is None and not (links.topology.real or links.is_amplified)
    return Result(
        value=-iterate.value if minimised else iterate.value,
        status=outcome.status,
        feasible=iterate.feasible,
        iterations=outcome.iterations,
        history=-outcome.history if minimised else outcome.history,
        precoders=precoders,
        rates=iterate.rates,
        margin=iterate.margin,
        ris_coefficients=baseline if surface is None or variables.tuning is None else surface.lifted(variables.tuning),
        common_precoder=common,
        common_shares=None if variables.split is None or common_rates is None else variables.split * common_rates,
        order=links.order if variables.order is None else variables.order,
        stored_powers=None if plain else links.at(variables.tuning).watts(variables.precoders),
    )
