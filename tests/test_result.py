"""Indexing a result, its powers, its summary and its plot."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from command_line import run
from definitions import example
from support import downlink

import fmplayer as fmp

MASK = np.array([[True, False, False], [False, True, True]])


@pytest.fixture(scope="module")
def system():
    return example("rate splitting", "a surface", draws=3, power=torch.tensor([[20.0], [60.0]]))


@pytest.fixture(scope="module")
def result(system):
    return fmp.FMPLayer("sum-rate", iterations=2, engine="native")(system)


@pytest.fixture(scope="module")
def general():
    x, c = cp.Variable(2, nonneg=True), cp.Parameter(2, nonneg=True)
    problem = fmp.Problem(fmp.Maximize(cp.sum(fmp.Ratio(x, c + x**2))))
    return problem.layer([c], [x], iterations=8)(torch.tensor([[1.0, 4.0], [9.0, 4.0]]))


@pytest.mark.parametrize(
    "index",
    [1, -1, (1, 2), np.s_[:, 1:], np.s_[..., 0], np.s_[None, 1], [1, 0, 1], ([0, 1], [2, 0]), MASK, torch.tensor(MASK)],
    ids=str,
)
def test_an_index_takes_the_same_draws_from_every_field(result, index):
    numbers, part = torch.arange(6).view(2, 3)[index], result[index]
    for name, whole in vars(result).items():
        expected = None if whole is None else whole.flatten(0, 1)[numbers]
        torch.testing.assert_close(getattr(part, name), expected, rtol=0, atol=0)


def test_a_general_problems_variables_are_indexed_too(general):
    assert general[1].variables[0].tolist() == pytest.approx([3, 2], rel=1e-2)
    assert general.powers is None


def test_a_result_scored_on_a_wider_batch_can_be_indexed():
    found = fmp.solve(downlink(), "sum-rate", method="zero-forcing")
    scored = fmp.metrics.evaluate(downlink(noise=torch.tensor([1.0, 2.0]).view(2, 1, 1)), found, "sum-rate")
    assert torch.equal(scored[1, 2].precoders, found.precoders[2]) and scored[1, 2].value < found.value[2]


def test_an_index_never_reaches_past_the_batch(result):
    for index in [(0, 0, 0), 2, "value"]:
        with pytest.raises(IndexError, match=r"batch shape \(2, 3\)"):
            result[index]
    with pytest.raises(IndexError, match="a single draw"):
        result[0, 0][0]


def test_a_result_is_still_no_sequence(result):
    assert result[0, 0] and result[:0] and not np.iterable(result)
    assert np.array([result, result]).shape == (2,)


def test_powers_follow_the_system_on_which_a_result_is_scored():
    skewed = example("improper signals")
    found = fmp.solve(skewed.replace(iq_imbalance=None), "sum-rate", method="zero-forcing")
    scored = fmp.metrics.evaluate(skewed, found, "sum-rate")
    assert found.powers.sum(-1).tolist() == pytest.approx([60, 60]) != scored.powers.sum(-1).tolist()
    torch.testing.assert_close(scored.powers, fmp.metrics.power(skewed, found))


@pytest.mark.parametrize("features", [(), ("subcarriers",)])
def test_powers_have_a_gradient(features):
    budget = torch.tensor(60.0, requires_grad=True)
    found = fmp.FMPLayer("sum-rate", iterations=1, engine="native")(example(*features, power=budget))
    assert torch.autograd.grad(found.powers[0].sum(), budget)[0].item() == pytest.approx(1, rel=1e-4)
    assert "mean power" in found.summary()


def test_the_summary_is_that_of_the_command_line(tmp_path):
    printed = run(f"solve --draws 3 --engine native --max-iterations 2 --access successive --out {tmp_path}/r.npz").out
    summary = fmp.io.load_result(tmp_path / "r.npz")[0].summary("sum-delay")
    assert repr(summary) == summary and "channel uses" in summary
    assert all(" ".join(line.split()[1:]) in " ".join(printed.split()) for line in summary.splitlines())


def test_the_summary_counts_draws_and_averages_the_feasible_ones(general):
    found = fmp.solve(downlink(db=[40, 40, -30] * np.ones(3)), "sum-delay", method="zero-forcing")
    assert f"mean {found.value[:2].mean():.6g} over the 2 feasible" in found.summary()
    assert "user" in found[0].summary() and "user" not in found[2].summary() + general.summary()
    with pytest.raises(ValueError, match="no draws"):
        found[:0].summary()


def test_the_plot_draws_the_history_and_the_powers(result, general, tmp_path):
    one = result[1, 2]
    figure = one.plot(tmp_path / "a.svg", goal="sum-rate")
    objective, _, _, powers = figure.axes
    assert objective.get_ylabel() == "sum-rate (bit/use)" and (tmp_path / "a.svg").exists()
    assert objective.lines[0].get_ydata().tolist() == one.history.tolist()
    assert sum(bar.get_height() for bar in powers.patches) == pytest.approx(60)
    assert len(general.plot().axes) == 2 and general.plot()._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="must end in"):
        one.plot("sum-rate")
