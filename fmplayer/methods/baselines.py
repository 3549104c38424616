"""What papers compare with: the linear precoders in closed form, and the scope of the quadratic transform."""

import torch
from torch import Tensor

from .._linalg import energy, safe_sqrt
from ..constants import NEGLIGIBLE
from ..objectives.goal import Goal
from ..systems.links import Links, Variables
from ..systems.signalling import real_precoders
from ..systems.system import System
from .options import Options
from .starts.candidates import nominal_at
from .starts.zero_forcing import from_own_array, unit_columns, user_channels
from .task import Outcome, Task


def closed_form(task: Task, options: Options) -> Outcome:
    """Equal power for every stream and subcarrier, scaled into the limits, and judged on the true links."""
    nominal, bands = nominal_at(task, options), task.links.subcarriers
    precoders = _precoders(nominal.task.links, options.method)
    # Over every budget, so that the projection leaves each cell at its tightest limit.
    precoders = precoders.unflatten(0, (len(task), bands)) * precoders.shape[-2]
    variables = Variables(
        real_precoders(precoders) if task.links.topology.real else precoders, nominal.tuning, order=nominal.order
    )
    return options.backend.ascend(task, variables, Options(engine=options.engine, max_iterations=0))


def _precoders(links: Links, method: str) -> Tensor:
    """``(B, K, n, d)``. With a row e = u^H H of E for each stream, u a left singular vector of its user's own channel,
    and P the streams' powers, the directions are the columns of

        E^H (matched filter)      E^+ (zero forcing)      (I + E^H P E)^-1 E^H (regularised zero forcing)
    """
    channels = user_channels(links)
    own = from_own_array(links, channels)
    vectors, gains, _ = torch.linalg.svd(own.nan_to_num(0.0, 0.0, 0.0), full_matrices=False)
    # The phase of a singular vector is LAPACK's whim, so its largest entry is made positive.
    vectors = vectors * vectors.take_along_dim(vectors.abs().argmax(-2, keepdim=True), dim=-2).sgn().conj()
    rows = vectors[..., : links.streams].mH[:, :, None] @ channels
    # A stream without a channel takes no power, and needs no null.
    live = (gains[..., : links.streams].square() > NEGLIGIBLE * energy(own)[..., None]) * links.structure.streams
    shares = live / links.cell_total(live.sum(-1)).clamp(min=1)[..., None]
    stacked = (rows * safe_sqrt(shares)[:, :, None, :, None]).transpose(1, 2).flatten(2, 3)
    directions = stacked.mH
    if method == "zero-forcing":
        # Rows of one length keep a weak user from passing for a dependent one.
        directions = torch.linalg.pinv(unit_columns(directions).mH.nan_to_num(0.0, 0.0, 0.0))
    elif method == "regularised-zero-forcing":
        left, values, right = torch.linalg.svd(directions.nan_to_num(0.0, 0.0, 0.0), full_matrices=False)
        directions = left * (values / (1 + values**2))[..., None, :] @ right
    directions = from_own_array(links, directions.unflatten(-1, (links.users, -1)).permute(0, 3, 1, 2, 4))
    return unit_columns(directions) * safe_sqrt(shares)[:, :, None]


def check_closed_form(method: str, system: System, streams: tuple[int, ...]) -> None:
    """Raise a ValueError where the precoder has no meaning."""
    is_uplink = system.receivers < system.users
    if system.access == "rate-splitting" or (system.access == "successive" and system.receivers > 1):
        raise ValueError(
            f"method={method!r} has no rule for the power of messages that several users decode. Use access='linear'."
        )
    if is_uplink and method != "matched-filter":
        raise ValueError(
            f"method={method!r} places nulls at the other users' receivers, and an uplink has only one. "
            "Use method='matched-filter'."
        )
    if method == "zero-forcing" and sum(streams) > system.array_antennas:
        raise ValueError(
            f"Zero forcing needs an antenna for each of the {sum(streams)} streams, but a message is sent from "
            f"{system.array_antennas}. Use fewer streams, or method='regularised-zero-forcing'."
        )


def check_quadratic_transform(system: System, goal: Goal) -> None:
    """Raise a ValueError unless the steps of ``"mm"`` are those of Shen and Yu's transform.

    It replaces a ratio f / g by 2 y sqrt(f) - y^2 g, an SINR |x|^2 / g by 2 Re(conj(y) x) - |y|^2 g, and a Shannon rate
    by the second form after their Lagrangian dual transform. With the best y, these are the true bounds.
    """
    names = {*goal.objective, *(constraint.metric for constraint in goal.constraints)}
    has_rates = goal.min_rate is not None or goal.metrics & {"rate", "ee", "see"}
    beyond = {
        "a delay, an MSE or a dispersion": goal.metrics & {"delay", "mse", "dispersion"},
        "a geometric mean of efficiencies": "geomean-ee" in names,
        "the rate of short packets": has_rates and system.blocklength is not None,
        "a surface that is optimised": system.ris is not None and system.ris.is_optimised,
        "a worst case": system.is_worst_case,
    }
    for what, present in beyond.items():
        if present:
            raise ValueError(f"The quadratic transform does not cover {what}. Use method='mm', which extends it.")
