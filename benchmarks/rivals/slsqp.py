"""SciPy's SLSQP with exact gradients, on the real and imaginary parts of the precoders."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize
from torch import Tensor

from ..scenario import Scenario
from .common import Referee, one_by_one
from .common import start as common_start
from .objectives import objective, score, terms

TOLERANCE = 1e-8


def solve(scenario: Scenario, channels: Tensor, referee: Referee) -> Tensor:
    return one_by_one(_solve_draw, scenario, channels, referee)


def best_of_starts(scenario: Scenario, channels: Tensor, starts: int, most_steps: int) -> np.ndarray:
    """Each draw's best score from zero forcing, and from zero forcing with random powers for its streams.

    Every run ends by SLSQP's own rule, as nobody knows the best value beforehand.
    """
    first, rng = common_start(scenario, channels).numpy(), np.random.default_rng(0)
    scores = np.empty((starts, len(channels)))
    for run, draw in np.ndindex(scores.shape):
        begin = first[draw] * (rng.random(first.shape[-1]) if run else 1)
        with np.errstate(all="ignore"):
            found = _solve_draw(
                scenario, channels[draw].numpy(), begin / np.linalg.norm(begin), lambda step, _: step >= most_steps
            )
        scores[run, draw] = score(
            scenario, channels[draw, None].numpy(), found[None] / max(1.0, float(np.linalg.norm(found)))
        )[0]
    return np.nanmax(scores, axis=0)


def _solve_draw(
    scenario: Scenario, channel: np.ndarray, start: np.ndarray, stops: Callable[[int, np.ndarray], bool]
) -> np.ndarray:
    size, steps = 2 * start.size, 0

    def precoders(x: np.ndarray) -> np.ndarray:
        return x[:size].view(complex).reshape(start.shape)

    def after_step(x: np.ndarray) -> None:
        nonlocal steps
        steps += 1
        if stops(steps, precoders(x)):
            raise _Stopped(x)

    pose = _epigraph if scenario.scope in ("min", "max") else _smooth
    problem = pose(scenario, channel, _real(start), precoders)
    options = {"ftol": TOLERANCE * _scale(scenario), "maxiter": 10**6}
    try:
        return precoders(minimize(**problem, jac=True, method="SLSQP", callback=after_step, options=options).x)
    except _Stopped as stopped:
        return precoders(*stopped.args)


class _Stopped(Exception):
    """Carries the last point out of SLSQP, which heeds a callback's StopIteration only in recent versions of SciPy."""


def _scale(scenario: Scenario) -> float:
    """The size of the loss at the start, which sets the first steps because the first Hessian is the identity.

    These values are tuned on the benchmark's own problems. A loss of size one takes several times as long.
    """
    return 0.05 if scenario.metric == "sinr" else 0.3 / 10 ** (scenario.snr_db / 20)


def _smooth(
    scenario: Scenario, channel: np.ndarray, start: np.ndarray, precoders: Callable[[np.ndarray], np.ndarray]
) -> dict[str, Any]:
    factor = -scenario.sign * _scale(scenario) / abs(objective(scenario, channel, precoders(start))[0])

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(scenario, channel, precoders(x))
        return float(factor * value), factor * _real(gradient)

    budget = {"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": lambda x: -2 * x}
    return {"fun": loss, "x0": start, "constraints": budget}


def _epigraph(
    scenario: Scenario, channel: np.ndarray, start: np.ndarray, precoders: Callable[[np.ndarray], np.ndarray]
) -> dict[str, Any]:
    """Raise a last variable that stays below every user's score. The worst delay is posed as the worst rate."""
    if scenario.metric == "delay":
        scenario = replace(scenario, objective="min-rate")
    first = terms(scenario, channel, precoders(start))[0]
    factor, users = scenario.sign / np.abs(first).mean(), len(first)
    jacobian, slope = np.zeros((users + 1, len(start) + 1)), np.append(np.zeros_like(start), -_scale(scenario))
    jacobian[:users, -1] = -1
    latest = np.empty(0)

    def slacks(x: np.ndarray) -> np.ndarray:
        nonlocal latest
        values, gradients = terms(scenario, channel, precoders(x))
        jacobian[:users, :-1], jacobian[users, :-1] = factor * _real(gradients).reshape(users, -1), -2 * x[:-1]
        latest = x.copy()
        return np.append(factor * values - x[-1], 1 - x[:-1] @ x[:-1])

    def slack_gradients(x: np.ndarray) -> np.ndarray:
        if not np.array_equal(x, latest):
            slacks(x)
        return jacobian

    return {
        "fun": lambda x: (slope[-1] * x[-1], slope),
        "x0": np.append(start, (factor * first).min()),
        "constraints": {"type": "ineq", "fun": slacks, "jac": slack_gradients},
    }


def _real(array: np.ndarray) -> np.ndarray:
    return array.ravel().view(float)
