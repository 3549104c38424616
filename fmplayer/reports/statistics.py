"""What a result holds, as plain numbers."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..result import Result, Status


def statistics(result: Result) -> dict[str, Any]:
    """Counts over all draws, and statistics over the feasible ones, which are None if there are none."""
    if not result.value.numel():
        raise ValueError("The result has no draws.")
    found: dict[str, Any] = {
        "draws": result.value.numel(),
        "converged": int(result.converged.sum()),
        "feasible": int(result.feasible.sum()),
        "status": {status.name.lower(): int((result.status == status).sum()) for status in Status},
        "iterations": {"mean": result.iterations.double().mean().item(), "max": int(result.iterations.max())},
        **dict.fromkeys(["value", "per_user", "common_rate", "order"]),
    }
    if not found["feasible"]:
        return found
    values = feasible_rows(result, result.value)
    low, p10, p90, high = np.percentile(values, [0, 10, 90, 100], method="nearest").tolist()
    mean, median = values.mean().item(), np.median(values).item()
    found["value"] = {"mean": mean, "min": low, "p10": p10, "median": median, "p90": p90, "max": high}
    columns = {"rate": result.rates, "power": result.powers, "common_share": result.common_shares}
    per_user = {name: feasible_rows(result, column) for name, column in columns.items() if column is not None}
    if "power" in per_user:
        per_user["off"] = per_user["power"] == 0
    if "common_share" in per_user:
        found["common_rate"] = per_user["common_share"].sum(1).mean().item()
    if result.order is not None:
        orders = feasible_rows(result, result.order)
        ((order, count),) = Counter(map(tuple, orders.tolist())).most_common(1)
        per_user["place"], found["order"] = orders.argsort(), {"commonest": order, "draws": count}
    return found | {"per_user": {name: each.mean(0).tolist() for name, each in per_user.items()} or None}


def feasible_rows(result: Result, tensor: Tensor) -> NDArray[Any]:
    """A tensor ``(..., *rest)`` of the result's batch, with one flat row for each feasible draw."""
    return tensor.reshape(result.value.numel(), -1)[result.feasible.reshape(-1)].numpy(force=True)
