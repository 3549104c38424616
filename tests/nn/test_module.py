"""What PyTorch's users expect of a module, for each kind of layer."""

import logging

import pytest
import torch
from support import FAST_ENGINES, downlink, gaussian
from torch.autograd import forward_ad
from torch.autograd.functional import jacobian

import fmplayer as fmp

H, DIRECTION = gaussian(0, 3, 2, 1, 3), gaussian(1, 3, 2, 1, 3)
KINDS = {
    "steps": lambda goal: fmp.FMPLayer(goal, 2),
    "fixed point": lambda goal: fmp.FMPLayer(goal, None),
    "unfolded": lambda goal: fmp.Unfolded(goal, 1, width=4),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def module(kind, *weights):
    torch.manual_seed(0)
    return KINDS[kind](fmp.Goal("sum-rate", weights=torch.nn.Parameter(torch.tensor(weights or (1.0, 2.0)).double())))


def value(layer, channels=H):
    return layer(fmp.Downlink(channels, power=20.0)).rates[:, 0].sum()


@each_kind
def test_assigned_parameters_are_used_and_trained(kind):
    trained, fresh = module(kind, 1.0, 3.0), module(kind, 1.0, 1.0)
    assert not torch.isclose(value(fresh), value(trained))
    fresh.load_state_dict(trained.state_dict(), assign=True)
    torch.testing.assert_close(found := value(fresh), value(trained))
    found.backward()
    assert fresh.settings[0].grad.any()


@each_kind
def test_func_grad_of_a_functional_call(kind):
    trained, other = module(kind, 1.0, 3.0), module(kind, 1.0, 1.0)
    weights, channels = dict(trained.named_parameters()), H.clone().requires_grad_()
    expected = torch.autograd.grad(value(trained, channels), [*weights.values(), channels], materialize_grads=True)

    def loss(weights, channels):
        return value(lambda system: torch.func.functional_call(other, weights, system), channels)

    by_weights, by_channels = torch.func.grad(loss, (0, 1))(weights, H)
    torch.testing.assert_close((*by_weights.values(), by_channels), expected, rtol=1e-5, atol=1e-7)
    torch.testing.assert_close(value(other), value(module(kind, 1.0, 1.0)))


@each_kind
@pytest.mark.parametrize("engine", FAST_ENGINES)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_other_derivatives_are_refused(kind, engine):
    layer, t = module(kind), torch.zeros((), dtype=torch.float64, requires_grad=True)
    layer.engine = engine
    for source in (t, *[*layer.parameters()][:2]):
        loss = value(layer, H + t * DIRECTION) + source.square().sum()
        (slope,) = torch.autograd.grad(loss, source, create_graph=True)
        with pytest.raises(NotImplementedError, match="Second derivatives"):
            torch.autograd.grad(slope.sum(), source)
    with forward_ad.dual_level():
        with pytest.raises(NotImplementedError, match="Forward-mode"):
            value(layer, forward_ad.make_dual(H, DIRECTION))
        for name, weight in [*layer.named_parameters()][:2]:
            dual = {name: forward_ad.make_dual(weight.detach(), torch.ones_like(weight))}
            with pytest.raises(NotImplementedError, match="Forward-mode"):
                torch.func.functional_call(layer, dual, fmp.Downlink(H, power=20.0))


@each_kind
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_compile_and_another_default_device(kind):
    layer, channels = module(kind), H.clone().requires_grad_()
    expected = torch.autograd.grad(value(layer, channels), channels)
    compiled = torch.compile(layer, backend="aot_eager")
    torch.testing.assert_close(torch.autograd.grad(value(compiled, channels), channels), expected)
    with torch.device("meta"):
        found = torch.autograd.grad(value(layer, channels), channels)
    torch.testing.assert_close(found, expected)


@each_kind
def test_a_vectorised_jacobian_is_the_looped_one(kind):
    def outputs(real, imaginary):
        result = module(kind)(fmp.Downlink(torch.complex(real, imaginary), power=20.0))
        return result.rates, result.precoders.conj().imag

    torch.testing.assert_close(*(jacobian(outputs, (H.real, H.imag), vectorize=each) for each in (True, False)))


def test_every_entry_point_ignores_another_default_device():
    def run():
        cell = fmp.channels.paper_cell(2, 2, 1, 3, elements=3)
        system = fmp.Downlink(cell, power=[1.0, 2.0], protect=fmp.Protect(cell.H[:, :1], at_most=1e-9))
        goal = fmp.Goal("sum-ee - 0.01*sum-delay", weights=[1, 2], constraints=["rate >= 0.1"])
        result = fmp.solve(system, goal, starts=2, max_iterations=3)
        return goal.name, fmp.metrics.evaluate(system, result, goal).value.tolist(), result[0].powers.tolist()

    with torch.device("meta"):
        found = run()
    assert found == run()


def test_a_hook_on_a_network_is_called():
    model, calls = module("unfolded"), []
    expected = value(model)
    model.steps[0].network.register_forward_hook(lambda *_: calls.append(1))
    torch.testing.assert_close(value(model), expected)
    assert calls


def test_the_value_of_a_fixed_point_needs_no_adjoint(monkeypatch):
    system, layer = downlink(2, (2, 1, 3)), fmp.FMPLayer("sum-delay", None, engine="native")
    result = layer(system.replace(H=system.H.requires_grad_()))
    (through_rates,) = torch.autograd.grad((256 / result.rates).sum(), system.H, retain_graph=True)
    monkeypatch.delattr("fmplayer.methods.implicit.gmres")
    torch.testing.assert_close(
        torch.autograd.grad(result.value.sum(), system.H)[0], through_rates, rtol=1e-5, atol=1e-5
    )


CELL = fmp.channels.paper_cell(3, 2, 2, 3, elements=4)
SYSTEMS = {
    "surface": (fmp.Downlink(CELL, power=0.1, blocklength=256), "sum-delay"),
    "cell-free": (fmp.CellFree(gaussian(0, 3, 2, 2, 1, 2), power=5.0), "min-rate"),
    "uplink": (fmp.Uplink(gaussian(0, 3, 2, 3, 1), power=5.0), "sum-ee"),
    "rate splitting": (downlink(3, (2, 1, 2), access="rate-splitting"), "sum-rate"),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_model_runs_and_trains_from_tapes_as_in_pytorch(name, scrambled, caplog):
    (system, goal), found = SYSTEMS[name], []
    for engine in ("compiled", "native"):
        model = scrambled(fmp.Unfolded(goal, 2, width=4, rounds=3, surface_rounds=2, engine=engine))
        with caplog.at_level(logging.DEBUG, "fmplayer"):
            loss = model.loss(system)
        found.append((loss, torch.autograd.grad(loss, list(model.parameters()))))
    torch.testing.assert_close(*found, rtol=1e-5, atol=1e-7)
    assert "runs in PyTorch" not in caplog.text
