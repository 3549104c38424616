"""The part of the benchmark for surfaces."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import fmplayer as fmp

from .effort import TINY, Effort
from .rivals import alternating
from .tables import Ratio, Table

TOLERANCES, MAX_ITERATIONS = (1e-4, 1e-6), 5000
"""The rival's stopping rules."""
TURNS = 7
STEPS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 2000)


def alternation(effort: Effort) -> Iterator[Table]:
    """A surface's phases against alternating WMMSE with element-wise updates."""
    draws, size, counts = (1, (2, 1, 2), (4,)) if effort is TINY else (32, (4, 1, 4), (100, 1024))
    table = Table("Sum rate in the paper's cell, {} x {} x {}: milliseconds a draw on one thread".format(*size))
    with threadpool_limits(1):
        table.rows += [_row(effort, draws, size, *case[::-1]) for case in product(TOLERANCES, (1e-3, 1.0), counts)]
        table.rows.append(_row(effort, effort.batch, size, counts[0], 1e-3, TOLERANCES[0]))  # the closest race
    yield table


def _row(
    effort: Effort, draws: int, size: tuple[int, int, int], elements: int, power: float, tolerance: float
) -> dict[str, Any]:
    """Our time is that of the fewest `STEPS` with which the mean rate is at least the rival's."""
    cell = fmp.channels.paper_cell(draws, *size, elements=elements)
    gain = math.sqrt(power / cell.noise)
    links = gain * cell.H, cell.to_ris, gain * cell.from_ris
    system = fmp.Downlink(links[0], power=1.0, ris=fmp.RIS(*links[1:]))
    given = list(zip(links[0][:, :, 0].numpy(), links[1].numpy(), links[2][:, :, 0].numpy(), strict=True))
    alternating.solve(*given[0], tolerance, 1)

    def rival() -> list[tuple[np.ndarray, np.ndarray, int]]:
        return [alternating.solve(*draw, tolerance, MAX_ITERATIONS) for draw in given]

    slow, found = effort.clock(rival)
    precoders, theta, iterations = (torch.from_numpy(np.array(part)) for part in zip(*found, strict=True))
    rate = float(fmp.metrics.rate(system, precoders.mT[..., None], ris_coefficients=theta).sum(-1).mean())
    solve = partial(fmp.solve, system, "sum-rate", engine="compiled")
    steps = next((count for count in STEPS if solve(max_iterations=count).value.mean() >= rate), STEPS[-1])
    stopped, (whole, result) = partial(solve, max_iterations=steps), effort.clock(solve)
    turns = [(slow, effort.clock(stopped)[0])]
    if slow < effort.clock.seconds:  # The machine's pace drifts, so brief runs take turns.
        turns += [(effort.clock(rival)[0], effort.clock(stopped)[0]) for _ in range(TURNS - 1)]
    slow, equal = np.median(turns, axis=0).tolist()
    return {
        "Draws": draws,
        "Elements": elements,
        "Watts": power,
        "WMMSE": 1e3 * slow / draws,
        "Its tolerance": f"{tolerance:.0e}",
        "Its iterations": round(float(iterations.double().mean())),
        "Its rate": rate,
        "fmplayer to that rate": 1e3 * equal / draws,
        "In steps": steps,
        "Speed-up": Ratio(slow / equal),
        "fmplayer converged": 1e3 * whole / draws,
        "Steps": round(float(result.iterations.double().mean())),
        "Rate": float(result.value.mean()),
    }
