import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import lambertw
from support import ENGINES, FAST_ENGINES, gaussian, spent

import fmplayer as fmp


def fill(shape_of, power):
    """The powers shape_of(level), cut off at zero, whose sum is `power`."""
    level = brentq(lambda level: np.maximum(shape_of(level), 0).sum() - power, 0, 1e9, xtol=1e-14)
    return np.maximum(shape_of(level), 0)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("power", [0.2, 5.0, 1e4])
def test_water_filling(power, engine):
    H = gaussian(0, 1, 3, 4)
    gains = np.linalg.svd(H[0], compute_uv=False) ** 2
    result = fmp.solve(fmp.Downlink(H, power=power), "sum-rate", engine=engine)
    assert result.converged
    assert result.value.item() == pytest.approx(
        np.log2(1 + gains * fill(lambda level: level - 1 / gains, power)).sum(), 1e-5
    )


@pytest.mark.parametrize("method", ["accelerated", "mm"])
def test_weighted_water_filling_over_orthogonal_users(method):
    gains, weights = np.array([4.0, 1.0, 0.05]), np.array([1.0, 2.0, 1.0])
    system = fmp.Downlink(np.diag(np.sqrt(gains))[:, None], power=3.0)
    result = fmp.solve(system, fmp.Goal("sum-rate", weights=weights), method=method, tolerance=1e-10)
    np.testing.assert_allclose(spent(result), fill(lambda level: weights * level - 1 / gains, 3.0), atol=1e-3)


@pytest.mark.parametrize("engine", FAST_ENGINES)
def test_least_mean_square_error_of_one_user(engine):
    H = gaussian(1, 1, 3, 3)
    gains = np.linalg.svd(H[0], compute_uv=False) ** 2
    powers = fill(lambda level: level / np.sqrt(gains) - 1 / gains, 50.0)
    value = fmp.solve(fmp.Downlink(H, power=50.0), "sum-mse", engine=engine).value
    assert value.item() == pytest.approx((1 / (1 + gains * powers)).sum(), 1e-5)


@pytest.mark.parametrize("objective", ["sum-ee", "geomean-ee", "min-ee", "global-ee"])
@pytest.mark.parametrize("budget", [10.0, 1e6])
def test_the_most_efficient_power_of_one_link(objective, budget):
    gain, static, inefficiency = 30.0, 2.0, 4.0
    excess = gain * static / inefficiency - 1
    best = (excess / lambertw(excess / np.e).real - 1) / gain
    system = fmp.Downlink(np.full((1, 1, 1), gain**0.5), power=budget, static_power=static, inefficiency=inefficiency)
    result = fmp.solve(system, objective)
    assert spent(result).item() == pytest.approx(best, 1e-2)
    assert result.value.item() == pytest.approx(np.log2(1 + gain * best) / (static + inefficiency * best), 1e-5)


def test_sum_sinr_gives_all_power_to_the_strongest_weighted_user():
    H, weights = gaussian(2, 20, 4, 2, 5), torch.tensor([1.0, 2.0, 0.5, 1.5])
    expected = 10 * (weights * torch.linalg.svdvals(H)[..., 0] ** 2).amax(-1)
    value = fmp.solve(fmp.Downlink(H, power=10.0), fmp.Goal("sum-sinr", weights=weights)).value
    torch.testing.assert_close(value, expected, rtol=1e-4, atol=0)


def least_power(H, sinr):
    """The convex problem of the least power that gives every single-antenna user an SINR."""
    W = cp.Variable(H.shape[::-1], complex=True)
    others = 1 - np.eye(len(H))
    noise = [cp.hstack([cp.multiply(others[k], H[k] @ W), np.ones(1)]) for k in range(len(H))]
    limits = [np.sqrt(sinr) * cp.norm(row) <= cp.real(H[k] @ W[:, k]) for k, row in enumerate(noise)]
    return cp.Problem(cp.Minimize(cp.norm(W, "fro")), limits).solve(solver="CLARABEL") ** 2


@pytest.mark.parametrize("power", [1.0, 1e3])
def test_max_min_objectives_reach_the_global_optimum_of_single_antenna_users(power):
    H = gaussian(3, 3, 1, 4)
    system = fmp.Downlink(H, power=power)
    sinr = fmp.solve(system, "min-sinr").value.item()
    assert least_power(H[:, 0].numpy(), sinr) == pytest.approx(power, 1e-4)
    for objective, expected in {
        "min-rate": np.log2(1 + sinr),
        "max-mse": 1 / (1 + sinr),
        "max-delay": 256 / np.log2(1 + sinr),
    }.items():
        assert fmp.solve(system, objective).value.item() == pytest.approx(expected, 1e-5)


def test_least_power_for_given_rates():
    H = gaussian(4, 3, 1, 4)
    result = fmp.solve(fmp.Downlink(H, power=100.0), fmp.Goal("sum-power", min_rate=2.0))
    assert result.value.item() == pytest.approx(least_power(H[:, 0].numpy(), 3.0), 1e-4)
