"""Very many hard draws of every system and objective, to count what goes wrong."""

from collections import Counter
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

import fmplayer as fmp
from fmplayer.systems.combinations import FEATURES, REFUSED
from fmplayer.systems.system import System

from .effort import TINY, Effort
from .tables import Table

POWER = 10.0
Draw = Callable[..., Tensor]
"""Channels ``(B, *shape)`` for a shape."""

SYSTEMS: dict[str, tuple[int, Callable[[Draw], System]]] = {
    "downlink 4 x 1 x 4": (12_000, lambda H: fmp.Downlink(H(4, 1, 4), power=POWER)),
    "downlink 5 x 1 x 3": (8_000, lambda H: fmp.Downlink(H(5, 1, 3), power=POWER)),
    "downlink 2 x 2 x 4": (6_000, lambda H: fmp.Downlink(H(2, 2, 4), power=POWER)),
    "network": (6_000, lambda H: fmp.Network(H(3, 2, 1, 2), serving=[0, 1, 1], power=POWER)),
    "antenna limits": (6_000, lambda H: fmp.Downlink(H(3, 1, 3), antenna_power=[5.0, 4.0, 1.0])),
    "protected": (4_000, lambda H: fmp.Downlink(H(2, 1, 3), power=POWER, protect=fmp.Protect(H(1, 1, 3), at_most=0.1))),
    "cell-free": (4_000, lambda H: fmp.CellFree(H(3, 3, 1, 1), power=POWER, serving=[[1, 1, 0], [0, 1, 1], [1, 1, 1]])),
    "uplink": (4_000, lambda H: fmp.Uplink(H(3, 3, 1), power=POWER)),
    "subcarriers": (3_000, lambda H: fmp.Downlink(H(3, 2, 1, 2), power=POWER, subcarriers=True)),
    "distortion": (
        4_000,
        lambda H: fmp.Downlink(H(3, 1, 3), power=POWER, distortion=fmp.Distortion.of_bits(transmit=4, receive=5)),
    ),
    "Gaussian error": (3_000, lambda H: fmp.Downlink(H(3, 1, 3), power=POWER, uncertainty=fmp.GaussianError(1e-4))),
    "samples": (
        1_500,
        lambda H: fmp.Downlink(
            h := H(2, 1, 2), power=POWER, uncertainty=fmp.Samples(h[:, None] * (1 + 0.1 * H(3, 2, 1, 2)))
        ),
    ),
    "improper": (1_000, lambda H: fmp.Downlink(H(2, 1, 2), power=POWER, signalling="improper", dispersion="optimal")),
    "rate splitting": (600, lambda H: fmp.Downlink(H(3, 1, 2), power=POWER, access="rate-splitting")),
    "NOMA": (600, lambda H: fmp.Downlink(H(2, 1, 2), power=POWER, access="successive")),
    "surface": (1_000, lambda H: fmp.Downlink(H(2, 2, 3), power=POWER, ris=fmp.RIS(H(6, 3), H(2, 2, 6)))),
    "STAR": (600, lambda H: fmp.Downlink(H(2, 1, 2), power=POWER, ris=fmp.RIS(H(4, 2), H(2, 1, 4), fmp.Star([0, 1])))),
}
"""The draws for each objective, and the system."""


def soak(effort: Effort) -> Iterator[Table]:
    """The statuses of a million draws from -20 to 60 dB."""
    table, total = (
        Table("Draws from -20 to 60 dB, with links up to 30 dB apart and correlated antennas"),
        Counter[str](),
    )
    for seed, (name, (draws, build)) in enumerate(SYSTEMS.items()):
        counts, generator = Counter[str](), torch.Generator().manual_seed(seed)
        for objective in effort.objectives:
            for blocklength in (None, 256):
                system = _hard(build, 1 if effort is TINY else draws // 2, generator).replace(blocklength=blocklength)
                if not any(use == objective.split("-")[1] and FEATURES[feature](system) for feature, use in REFUSED):
                    counts += _counts(system, fmp.solve(system, objective))
        table.rows.append(_row(name, counts))
        total += counts
    table.rows.append(_row("all", total))
    yield table


def _hard(build: Callable[[Draw], System], draws: int, generator: torch.Generator) -> System:
    def uniform(*shape: int) -> Tensor:
        return torch.rand(draws, *shape, generator=generator, dtype=torch.float64)

    def channels(*shape: int) -> Tensor:
        lags = torch.arange(shape[-1])
        correlation = (0.9 * uniform(1, 1)) ** (lags[:, None] - lags).abs()
        white = torch.randn(draws, *shape, generator=generator, dtype=torch.complex128)
        mixed = (white.flatten(1, -2) @ torch.linalg.cholesky(correlation).mT.cdouble()).view_as(white)
        return mixed * 10 ** (-1.5 * uniform(*shape[:-2], 1, 1))

    return build(channels).replace(noise=POWER / 10 ** (8 * uniform(1) - 2))


def _counts(system: System, result: fmp.Result) -> Counter[str]:
    assert result.precoders is not None and result.rates is not None
    loads = torch.cat([part.reshape(len(result.value), -1) for part in fmp.metrics.loads(system, result).values()], 1)
    is_nan = result.value.isnan() | result.rates.isnan().any(-1) | result.precoders.isnan().flatten(1).any(-1)
    statuses = Counter(fmp.Status(code).name for code in result.status.tolist())
    return statuses + Counter(Draws=len(loads), NaN=int(is_nan.sum()), Over=int((loads > 1 + 1e-12).any(-1).sum()))


def _row(name: str, counts: Counter[str]) -> dict[str, object]:
    statuses = {status.name: counts[status.name] for status in list(fmp.Status)[:5]}
    return {"System": name, "Draws": counts["Draws"], **statuses, "NaN": counts["NaN"], "Over a limit": counts["Over"]}
