import pytest
import torch

import fmplayer as fmp
from fmplayer.methods.krylov import anderson_point, gmres
from fmplayer.systems.channels import rayleigh

STEP = 1e-4


def outputs(result):
    """Two losses that ignore the users' unitary factors, and one that does not, ``(3, B)``."""
    probe = rayleigh(*result.precoders.shape, seed=7)
    return torch.stack([result.value, result.rates[:, 0], (probe * result.precoders).real.sum((1, 2, 3))])


def assert_matches_differences(run, argument):
    """Compare the derivative along a random direction, draw by draw, and return the result."""
    direction = torch.randn(argument.shape, dtype=argument.dtype, generator=torch.Generator().manual_seed(1))
    leaf = argument.clone().requires_grad_()
    result = run(leaf)
    assert result.converged.all()
    gradients = [torch.autograd.grad(losses.sum(), leaf, retain_graph=True)[0] for losses in outputs(result)]
    derivatives = torch.stack([(part.conj() * direction).real.reshape(len(leaf), -1).sum(-1) for part in gradients])
    differences = (outputs(run(argument + STEP * direction)) - outputs(run(argument - STEP * direction))) / (2 * STEP)
    assert differences[2].abs().min() > 1e-2
    torch.testing.assert_close(derivatives, differences, rtol=2e-3, atol=5e-4)
    return result


def by_channels(goal, size=(2, 2, 4), engine="auto", draws=2, **settings):
    layer, settings = fmp.FMPLayer(goal, iterations=None, engine=engine), {"power": 20.0, "blocklength": 256} | settings
    return assert_matches_differences(lambda H: layer(fmp.Downlink(H, **settings)), rayleigh(draws, *size))


@pytest.mark.parametrize("objective", fmp.OBJECTIVES)
def test_every_objective_matches_finite_differences(objective):
    by_channels(objective)


@pytest.mark.parametrize("engine", ["native", "cvxpylayers"])
def test_other_engines_at_the_papers_snr(engine):
    by_channels("sum-delay", engine=engine, noise=1e-3)


def test_users_and_streams_that_are_off():
    result = by_channels("sum-rate", size=(4, 2, 3), draws=3)
    strengths = torch.linalg.svdvals(result.precoders.detach())
    assert (result.rates == 0).any() and ((strengths[..., 0] > 0.1) & (strengths[..., 1] < 1e-6)).any()


@pytest.mark.parametrize("size", [(2, 3, 12), (1, 5, 3)])
def test_fewer_streams_than_antennas_in_a_large_array(size):
    by_channels("sum-rate", size=size, streams=2)


def test_an_active_minimum_rate_passes_its_gradient_on():
    system = fmp.Downlink(rayleigh(2, 2, 2, 4), power=20.0, blocklength=256)

    def run(floor):
        return fmp.FMPLayer(fmp.Goal("sum-rate", weights=[0.1, 1], min_rate=floor), iterations=None)(system)

    result = assert_matches_differences(run, torch.full((2, 1), 4.0, dtype=torch.float64))
    torch.testing.assert_close(result.rates[:, 0], torch.full((2,), 4.0, dtype=torch.float64))
    by_channels(fmp.Goal("sum-rate", weights=[0.1, 1], min_rate=4.0))


def test_the_budgets_of_a_network():
    H, layer = rayleigh(2, 4, 1, 2).unflatten(1, (2, 2)), fmp.FMPLayer("sum-delay", iterations=None)
    budgets = torch.full((2, 2), 3.0, dtype=torch.float64)
    assert_matches_differences(lambda power: layer(fmp.Network(H, serving=[0, 1], power=power)), budgets)


@pytest.mark.parametrize("coefficients", ["disc", "unit-modulus", "coupled", "discrete"])
def test_surfaces(coefficients):
    H, to_ris, layer = rayleigh(2, 2, 1, 3), 0.4 * rayleigh(2, 1, 4, 3, seed=1)[:, 0], fmp.FMPLayer("sum-rate", None)

    def run(from_ris):
        return layer(fmp.Downlink(H, power=20.0, ris=fmp.RIS(to_ris, from_ris, coefficients)))

    assert_matches_differences(run, 0.4 * rayleigh(2, 2, 1, 4, seed=2))


def test_the_price_of_power_is_that_of_water_filling():
    H, power = rayleigh(1, 1, 3, 3)[0], torch.tensor(50.0, dtype=torch.float64, requires_grad=True)
    fmp.FMPLayer("sum-rate", iterations=None)(fmp.Downlink(H, power=power)).value.backward()
    floors = torch.linalg.svdvals(H[0]) ** -2
    water = (50 + floors.sum()) / 3
    assert water > floors.max()
    torch.testing.assert_close(power.grad, 1 / (water * torch.tensor(2.0).double().log()))


def test_the_gauge_is_the_documented_one_whatever_the_start():
    system, layer = fmp.Downlink(rayleigh(3, 2, 2, 4), power=20.0), fmp.FMPLayer("sum-delay", iterations=None)
    solved = fmp.solve(system, "sum-delay")
    turned = solved.precoders @ torch.linalg.qr(rayleigh(3, 2, 2, 2, seed=1)).Q
    result = layer(system)
    received = system.H @ result.precoders
    torch.testing.assert_close(received, received.mH)
    assert (torch.linalg.eigvalsh(received) > -1e-9).all()
    torch.testing.assert_close(layer(system, init=turned).precoders, result.precoders, rtol=0, atol=1e-5)
    torch.testing.assert_close(result.value, solved.value, rtol=1e-4, atol=0)


def test_what_is_kept_for_the_backward_pass_does_not_grow_with_the_steps():
    system = fmp.Downlink(rayleigh(2, 3, 2, 6).requires_grad_(), power=20.0)

    def kept(most):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda saved: sizes.append(saved.numel()) or saved, lambda x: x):
            result = fmp.FMPLayer("sum-mse", None, tolerance=1e-10, max_iterations=most)(system)
        return int(result.iterations.max()), sum(sizes) - result.history.numel()

    (few, little), (many, much) = kept(2), kept(1000)
    assert many > 5 * few and much < 1.05 * little


def test_a_draw_without_a_solution_leaves_the_others_gradients_alone():
    H, layer = rayleigh(3, 2, 2, 4), fmp.FMPLayer(fmp.Goal("sum-rate", min_rate=1.0), iterations=None)
    H[0], H[1] = 0, 1e-2 * H[1]

    def gradient(H):
        result = layer(fmp.Downlink(H.requires_grad_(), power=20.0))
        return result.feasible, torch.autograd.grad(result.rates.sum(), H)[0]

    (feasible, together), (_, alone) = gradient(H.clone()), gradient(H[2].clone())
    assert feasible.tolist() == [False, False, True] and together.isfinite().all()
    torch.testing.assert_close(together[2], alone, rtol=1e-5, atol=1e-6)


def test_a_layer_of_fixed_depth_has_no_tolerance():
    with pytest.raises(ValueError, match="need iterations=None"):
        fmp.FMPLayer("sum-rate", iterations=3, tolerance=1e-3)


def test_gmres_agrees_with_a_direct_solve():
    generator = torch.Generator().manual_seed(0)
    matrices, right = (torch.randn(4, *shape, dtype=torch.float64, generator=generator) for shape in ((12, 12), (12,)))
    # On a rotation the residual stagnates until the last step, and the identity is solved by the first.
    matrices[0], matrices[1], right[0], right[2] = torch.eye(12).roll(1, 0), torch.eye(12), torch.eye(12)[0], 0
    found = gmres(lambda vector: (matrices @ vector[..., None])[..., 0], right)
    torch.testing.assert_close(found, torch.linalg.solve(matrices, right))


def test_andersons_method_finds_the_fixed_point_of_a_diverging_linear_map():
    matrix, shift = torch.tensor([[2.0, 1.0], [0.0, -3.0]]).double(), torch.tensor([1.0, 2.0]).double()
    points = torch.tensor([[0.0, 0.0], [1.0, 0.0], [0.5, 2.0]]).double()
    images = points @ matrix.T + shift
    found = anderson_point(images[None], (images - points)[None])[0]
    torch.testing.assert_close(found, torch.linalg.solve(torch.eye(2) - matrix, shift))
