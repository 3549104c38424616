import copy
import pickle

import pytest
import torch
from support import ENGINES, FAST_ENGINES, assert_gradient, downlink, gaussian

import fmplayer as fmp


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64).squeeze()


SYSTEM_SETTINGS = {
    "H": gaussian(0, 2, 3, 2, 8),
    "power": tensor(8.0, 12.0),
    "noise": tensor(0.8, 1.0, 1.1),
    "blocklength": tensor(200.0),
    "error_probability": tensor(1e-3),
    "static_power": tensor(1.0, 2.0, 1.5),
    "inefficiency": tensor(2.0),
}
GOAL_SETTINGS = {
    "weights": tensor(1.0, 0.8, 1.3),
    "min_rate": tensor(0.5, 4.5, 0.5),
    "packet_bits": tensor(200.0, 300.0, 250.0),
    "tradeoff": tensor(0.1),
    "coefficient": tensor(-0.002),
    "limit": tensor(1.5),
}


@pytest.mark.parametrize("engine", FAST_ENGINES)
@pytest.mark.parametrize("name", [*SYSTEM_SETTINGS, *GOAL_SETTINGS])
def test_gradients_reach_every_setting(name, engine):
    def loss(value):
        given = {**SYSTEM_SETTINGS, **GOAL_SETTINGS, name: value}
        system = fmp.Downlink(**{key: given.pop(key) for key in SYSTEM_SETTINGS})
        constraints = [fmp.Constraint("power", at_most=given.pop("limit") * tensor(1.0, 9.0, 9.0))]
        goal = fmp.Goal({"global-see": 1.0, "sum-delay": given.pop("coefficient")}, constraints=constraints, **given)
        result = fmp.FMPLayer(goal, 3, engine=engine)(system)
        assert result.feasible.all()
        return result.value.sum() + result.rates[:, 0].sum()

    assert_gradient(loss, {**SYSTEM_SETTINGS, **GOAL_SETTINGS}[name], step=1e-5, tolerance=1e-3)


@pytest.mark.parametrize("objective", fmp.OBJECTIVES)
def test_gradients_through_the_default_start(objective):
    system, layer = downlink(2, (3, 2, 4), 18), fmp.FMPLayer(objective, 2)
    assert_gradient(lambda H: layer(system.replace(H=H)).value.sum(), system.H, tolerance=1e-3)


def test_gradients_reach_the_start_and_the_noise_covariance():
    system, layer, root = downlink(2), fmp.FMPLayer("sum-delay", 2), torch.eye(2) + 0.2 * gaussian(1, 3, 2, 2)
    start = 0.9 * fmp.solve(system, "sum-delay", max_iterations=0).precoders
    assert_gradient(lambda init: layer(system, init).value.sum(), start)
    assert_gradient(lambda root: layer(system.replace(noise_covariance=root @ root.mH)).value.sum(), root)


def test_gradients_with_more_receive_than_transmit_antennas():
    system, layer = downlink(2, (2, 5, 3), streams=1), fmp.FMPLayer("sum-delay", 2)
    assert_gradient(lambda H: layer(system.replace(H=H)).rates[:, 0].sum(), system.H)


@pytest.mark.parametrize("engine", ENGINES)
def test_it_is_an_ordinary_module(engine):
    layer, system = fmp.FMPLayer("sum-ee", 2, engine=engine), downlink(2)
    system = system.replace(H=system.H.to(torch.complex64).requires_grad_())
    with torch.inference_mode():
        inferred = layer(system)
    result = layer(system)
    assert (result.precoders.dtype, result.value.dtype) == (torch.complex64, torch.float32)
    assert result.history.shape == (2, 3) and not inferred.value.requires_grad
    (1e-12 * result.value.sum()).backward()
    assert system.H.grad.dtype == torch.complex64 and system.H.grad.abs().min() > 0
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        with torch.no_grad():
            torch.testing.assert_close(twin(system).value, inferred.value)
    assert not layer.state_dict()


def test_parameters_among_the_settings_are_the_layer_s_own():
    layer = copy.deepcopy(fmp.FMPLayer(fmp.Goal("sum-rate", weights=torch.nn.Parameter(torch.ones(3)))))
    optimiser, system, losses = torch.optim.Adam(layer.parameters(), lr=0.05), downlink(4), []
    for _ in range(5):
        optimiser.zero_grad()
        losses.append(-layer(system).rates[:, 0].mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] and layer.goal.weights[0] > 1 > layer.goal.weights[1]


def test_gradients_through_turning_receivers():
    system, layer = downlink(1, (2, 2, 3), 25, streams=1), fmp.FMPLayer("sum-delay", 5)
    assert_gradient(lambda H: layer(system.replace(H=H)).rates[:, 0].sum(), system.H)


def test_gradients_pass_through_chunks(monkeypatch):
    system, gradients = downlink(5), []
    for most_draws in (5, 2):
        monkeypatch.setattr("fmplayer.methods.batching.sizing.MOST_DRAWS", most_draws)
        H = system.H.clone().requires_grad_()
        result = fmp.FMPLayer("sum-delay", 2)(system.replace(H=H))
        gradients.append(torch.autograd.grad(result.history.sum() + result.precoders.abs().sum(), H)[0])
    torch.testing.assert_close(*gradients)
