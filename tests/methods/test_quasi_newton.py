"""Whole solves with a surface: the kernels against PyTorch, and both against the single loop."""

import numpy as np
import pytest
import torch
from definitions import assert_truthful, example
from support import assert_monotone, gaussian

import fmplayer as fmp


def in_cell(coefficients="unit-modulus", draws=2, elements=12, size=(3, 1, 4)):
    cell = fmp.channels.paper_cell(draws, *size, elements=elements, seed=3)
    ris = fmp.RIS(cell.to_ris, cell.from_ris, coefficients)
    return fmp.Downlink(cell.H, power=1.0, noise=cell.noise, blocklength=256, ris=ris)


STAR = "a STAR or beyond-diagonal surface"
CASES = {
    "disc": (lambda: in_cell("disc"), "sum-delay"),
    "coupled": (lambda: in_cell("coupled"), "min-see"),
    "turning": (lambda: in_cell(size=(3, 2, 3)), "min-ee"),
    "star": (lambda: in_cell(fmp.Star([0, 1, 2])), "max-mse"),
    "uplink": (lambda: example("Uplink", "subcarriers", "Samples", STAR), "sum-delay"),
    "network": (lambda: example("Network", "protect", "rate splitting", "a surface"), "sum-delay"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_kernels_take_the_steps_of_pytorch(name):
    system, goal = CASES[name][0](), CASES[name][1]
    start = fmp.FMPLayer(goal, 2)(system)
    compiled, native = (
        fmp.solve(system, goal, init=start, engine=engine, max_iterations=5) for engine in ("compiled", "native")
    )
    gain = (native.history[:, -1:] - native.history[:, 1:2]).abs()
    assert ((compiled.history - native.history).abs() < 0.03 * gain).all()
    assert_monotone(compiled, goal)
    torch.testing.assert_close(fmp.metrics.objective(system, compiled, goal), compiled.value)
    if name in ("uplink", "network"):
        assert_truthful(system, compiled)


@pytest.mark.parametrize("goal", ["sum-delay", "min-ee", fmp.Goal("global-ee", min_rate=7.0)], ids=str)
def test_the_single_loop_finds_nothing_left_to_gain(goal):
    system = in_cell(draws=4)
    result = fmp.solve(system, goal)
    assert result.converged.all()
    np.testing.assert_allclose(fmp.FMPLayer(goal, 10)(system, result).value, result.value, rtol=2e-5)


@pytest.mark.parametrize("goal", ["sum-rate", "min-see"])
def test_a_draw_does_not_depend_on_its_batch(goal):
    system = in_cell(draws=11, size=(2, 2, 3))
    ris, whole = fmp.RIS(system.ris.to_ris[9:], system.ris.from_ris[9:]), fmp.solve(system, goal)
    part = fmp.solve(system.replace(H=system.H[9:], ris=ris), goal)
    torch.testing.assert_close(part.value, whole.value[9:], rtol=1e-6, atol=0)


@pytest.mark.parametrize("goal", ["sum-delay", "min-see"])
def test_many_elements_take_few_steps(goal):
    result = fmp.solve(in_cell(draws=4, elements=256), goal)
    assert result.converged.all() and result.iterations.median() < 120


def test_at_an_extreme_snr_the_phases_are_as_good_as_those_of_a_moderate_one():
    links = gaussian(1, 3, 50, 4), gaussian(2, 3, 4, 1, 50)
    system = fmp.Downlink(gaussian(0, 3, 4, 1, 4), power=1.0, noise=2e-15, ris=fmp.RIS(*links))
    phases = fmp.solve(system.replace(noise=1e-6), "sum-rate").ris_coefficients
    held = fmp.solve(system.replace(ris=fmp.RIS(*links, fmp.Fixed(phases))), "sum-rate")
    assert (fmp.solve(system, "sum-rate").value > 0.998 * held.value).all()


def test_a_minimum_of_efficiencies_does_not_zigzag_between_the_surface_and_the_receivers():
    system = fmp.Downlink(fmp.channels.paper_cell(2, 3, 4, 4, elements=20), power=10.0, blocklength=256)
    assert fmp.solve(system, "min-ee", max_iterations=150).converged.all()
