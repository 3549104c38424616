"""Powers with units, and systems made from what generators and readers return."""

import inspect

import numpy as np
import pytest
import torch
from support import gaussian

import fmplayer as fmp
from fmplayer.io import Channels

CELL = fmp.channels.paper_cell(3, 3, 2, 4, elements=5)
DEPLOYMENT = fmp.channels.cell_free(3, 3, 1, 2, transmitters=3)
H, NETWORK = gaussian(0, 3, 3, 2, 4).numpy(), gaussian(1, 3, 2, 2, 1, 2).numpy()


def test_every_power_takes_units():
    protect = fmp.Protect(H, at_most="-30dBW")
    system = fmp.Downlink(
        H, power=[["30dBm"], ["40 dBm"]], antenna_power="500mW", noise=["1uW", 2, "0dBm"], static_power="2W"
    )
    assert system.power.tolist() == [[1], [10]] and system.noise.tolist() == [1e-6, 2, 1e-3]
    assert (system.antenna_power, system.static_power, protect.at_most) == (0.5, 2, 1e-3)
    active = fmp.Active(power="10mW", noise="-90dBm")
    assert (active.power, active.noise) == pytest.approx((0.01, 1e-12), rel=1e-9, abs=0)


def test_a_cell_brings_its_noise_and_its_surface():
    system = fmp.Downlink(CELL, power=1)
    assert system.H is CELL.H and system.noise == CELL.noise and system.ris.coefficients == "unit-modulus"
    assert system.ris.to_ris is CELL.to_ris and system.ris.from_ris is CELL.from_ris
    assert system.replace(power=2).noise == CELL.noise
    assert "power" in inspect.signature(fmp.Downlink).parameters


def test_what_is_given_wins_even_if_it_is_the_default():
    system = fmp.Downlink(CELL, power=1, noise=1.0, ris=None)
    assert (system.noise, system.ris) == (1, None)
    assert fmp.Downlink(CELL, power=1, noise_covariance=np.eye(2), ris=fmp.Discrete(4)).ris.coefficients.levels == 4


def test_an_uplink_turns_a_generators_links_round_once():
    for cell in (CELL, CELL.uplink()):
        system = fmp.Uplink(cell, power=1)
        assert torch.equal(system.H, CELL.H.mT) and torch.equal(system.ris.to_ris, CELL.from_ris.mT)
    system = fmp.Uplink(DEPLOYMENT, power=1)
    assert (system.receive_antennas, system.transmit_antennas, system.noise) == (6, 1, DEPLOYMENT.noise)


def test_a_file_brings_its_serving_subcarriers_and_samples(tmp_path):
    np.savez(tmp_path / "a.npz", H=NETWORK, axes="subcarrier,user,cell,rx,tx", serving=[1, 0], noise=0.3)
    channels = fmp.io.read_channels(tmp_path / "a.npz")
    system = fmp.Network(channels, power=1)
    assert (system.serving, system.noise, system.subcarrier_count, system.batch_shape) == ((1, 0), 0.3, 3, ())
    assert fmp.CellFree(channels, power=1).serving is None
    masked = Channels(H=NETWORK, is_network=True, serving=np.eye(2, dtype=bool), samples=np.stack([NETWORK] * 5, 1))
    system = fmp.CellFree(masked, power=1)
    assert system.serving.tolist() == [[True, False], [False, True]] and system.sample_count == 5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fmp.Downlink(H, power="10dB"), "write 10dBW or 10dBm"),
        (lambda: fmp.Downlink(H, power="0W"), "power must be positive"),
        (lambda: fmp.Downlink(H, power=1, inefficiency="3W"), "inefficiency must hold numbers"),
        (lambda: fmp.Downlink(DEPLOYMENT, power=1), "Make a Network or a CellFree"),
        (lambda: fmp.CellFree(CELL, power=1), "Make a Downlink"),
        (lambda: fmp.Downlink(CELL.uplink(), power=1), "Make an Uplink"),
        (lambda: fmp.Downlink(Channels(H=H), power=1, ris="disc"), "no links"),
        (lambda: fmp.Downlink(Channels(H=H, protected=H), power=1), "protected receivers"),
        (lambda: fmp.Uplink(Channels(H=H, to_ris=CELL.to_ris, from_ris=CELL.from_ris), power=1), "An uplink's to_ris"),
        (lambda: fmp.Downlink(CELL, power=1).replace(H=CELL), "keep the old noise"),
    ],
)
def test_misuse_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
