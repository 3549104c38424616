import tracemalloc

import h5py
import numpy as np
import pytest
import torch

import fmplayer as fmp
from fmplayer_training import ChannelData, UnfoldedModule

AXES = "batch,user,rx,tx"


@pytest.fixture
def file(tmp_path):
    np.save(tmp_path / "channels.npy", fmp.channels.rayleigh(50, 2, 1, 3).numpy())
    return str(tmp_path / "channels.npy")


def draws(loader):
    return torch.cat([batch.system.H for batch in loader])


def fingerprints(data):
    loaders = data.train_dataloader(), *data.val_dataloader(), data.test_dataloader()
    return [draws(loader)[:, 0, 0, 0].tolist() for loader in loaders]


def test_generated_splits_are_seeded_disjoint_and_independent_of_each_other():
    def made(**changes):
        return fingerprints(ChannelData(**{"generator": "rician", "train": 20, "validation": 7, "test": 9} | changes))

    train, validation, test = made()
    assert len({*train, *validation, *test}) == 36
    assert made(batch_size=3) == [train, validation, test]
    assert made(train=30)[1:] == [validation, test]
    assert not {*made(seed=1)[0]} & {*train}


@pytest.mark.parametrize(
    ("asked", "counts"),
    [
        ({}, [40, 5, 5]),
        ({"train": 0.5, "test": 20}, [25, 5, 20]),
        ({"test": 1}, [44, 5, 1]),
        ({"train": 44}, [44, 1, 5]),
    ],
)
def test_a_file_is_dealt_out_without_overlap(file, asked, counts):
    parts = fingerprints(ChannelData(file, axes=AXES, **asked))
    assert [len(part) for part in parts] == counts and len({draw for part in parts for draw in part}) == 50
    assert fingerprints(ChannelData(file, axes=AXES, **asked)) == parts
    assert fingerprints(ChannelData(file, axes=AXES, seed=1, **asked))[2] != parts[2]


def test_an_unshuffled_file_trains_on_its_first_draws_and_tests_on_its_last(file):
    data, H = ChannelData(file, axes=AXES, shuffle=False, train=40, validation=0, test=10), np.load(file)
    assert {*draws(data.train_dataloader())[:, 0, 0, 0].tolist()} == {*H[:40, 0, 0, 0]}
    np.testing.assert_array_equal(draws(data.test_dataloader()), H[40:])


def test_snrs_and_powers_cover_their_ranges():
    data = ChannelData(generator="paper-cell", snr_db=(5, 25), power_range=("20dBm", "10W"), batch_size=200)
    system = next(iter(data.train_dataloader())).system
    snr = 10 * (system.power * system.H.abs().square().mean((1, 2, 3)) / system.noise[:, 0]).log10()
    for values, low, high in ((snr, 5, 25), (system.power.log10(), -1, 1)):
        counts = values.histc(4, low, high)
        assert counts.sum() == 200 and counts.min() > 45
    assert torch.corrcoef(torch.stack([snr, system.power.log()]))[0, 1].abs() < 0.1


def test_the_snr_of_a_network_counts_each_users_own_link(tmp_path):
    H = fmp.channels.rayleigh(20, 4, 1, 2).unflatten(1, (2, 2)).numpy()
    np.save(tmp_path / "cells.npy", H)
    settings = {"axes": "batch,user,cell,rx,tx", "serving": [1, 0], "power": [1, 4], "snr_db": (10, 10)}
    batch = next(iter(ChannelData(str(tmp_path / "cells.npy"), **settings).test_dataloader()))
    gains = (abs(H[batch.numbers]) ** 2).mean((-2, -1))
    np.testing.assert_allclose(batch.system.noise[:, 0], (4 * gains[:, 0, 1] + gains[:, 1, 0]) / 2 / 10)


def test_training_takes_every_size_and_testing_only_its_own():
    data = ChannelData(generator="rayleigh", sizes=[(2, 1, 2), (4, 1, 8)], train=64, test=8, batch_size=2)
    assert {batch.system.H.shape[1:] for batch in data.train_dataloader()} == {(3, 2, 6), (2, 1, 2), (4, 1, 8)}
    assert {batch.system.H.shape[1:] for batch in data.test_dataloader()} == {(3, 2, 6)}


def test_a_large_file_stays_on_disk(tmp_path):
    with h5py.File(tmp_path / "large.h5", "w") as file:
        file.create_dataset("H", (8000, 8, 2, 128), np.complex128, chunks=(4, 8, 2, 128), compression="lzf")
        for first in range(0, 8000, 100):  # 260 MB, which compress to next to nothing
            file["H"][first : first + 100] = np.full((100, 8, 2, 128), 1 + 1j)
    tracemalloc.start()
    batch = next(iter(ChannelData(str(tmp_path / "large.h5"), axes=AXES, batch_size=8).train_dataloader()))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert batch.system.H.shape == (8, 8, 2, 128) and peak < 20e6


@pytest.mark.filterwarnings("ignore:.*fork")
def test_workers_load_the_same_batches(file):
    loaded = (draws(ChannelData(file, axes=AXES, batch_size=8, workers=count).train_dataloader()) for count in (0, 1))
    assert torch.equal(*loaded)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"train": 45, "test": 10}, "ask for 55 draws, but the file has 50"),
        ({"train": 1.5}, "share between 0 and 1"),
        ({"users": 3}, "data.users is for generated channels"),
        ({"snr_db": (20, 10)}, r"\[lowest, highest\]"),
        ({"snr_db": (0, 10), "noise": 1}, "data.noise is set by snr_db"),
        ({"powr": 1}, "Did you mean 'power'"),
        ({"streams": 2}, "streams is 2"),
    ],
)
def test_bad_settings_are_refused_at_once(file, settings, message):
    with pytest.raises(ValueError, match=message):
        ChannelData(file, axes=AXES, **settings)


def test_raw_path_loss_at_unit_noise_earns_a_warning(file):
    np.save(file, 1e-6 * np.load(file))
    with pytest.warns(UserWarning, match="--data.noise"):
        ChannelData(file, axes=AXES)


@pytest.mark.parametrize(
    "settings",
    [
        {"system": "cell-free", "transmitters": 3, "cluster": 2, "protected_receivers": 1, "protect_at_most": "-90dBm"},
        {"system": "uplink", "elements": 2, "access": "successive"},
        {"subcarriers": 3, "transmitters": 2, "antenna_power": 1, "streams": [1, 2, 1], "access": "rate-splitting"},
        {"generator": "rayleigh", "sample_count": 2, "uncertainty_variance": 0.1, "iq_imbalance_gain": 0.9},
    ],
    ids=lambda settings: next(iter(settings.values())),
)
def test_every_kind_of_system_gives_draws_that_a_model_learns_from(settings):
    data = ChannelData(**settings, snr_db=(10, 10), power_range=(1, 4))
    many, one = (data.source.batch(np.array(numbers)) for numbers in ([7, 2, 3], [2]))
    module = UnfoldedModule(objective="sum-rate", layers=1, width=4, engine="native")
    torch.testing.assert_close(module(many).value[1:2], module(one).value)
    module.model.loss(many.system).backward()
    gradient = torch.nn.utils.parameters_to_vector(w.grad for w in module.parameters() if w.grad is not None)
    assert gradient.isfinite().all() and gradient.any()


def test_the_snr_of_an_uplink_counts_its_surface():
    data = ChannelData(system="uplink", elements=3, power=2, snr_db=(10, 10))
    system = data.source.batch(np.arange(4)).system
    H = system.H + system.ris.from_ris[:, None] @ system.ris.to_ris
    np.testing.assert_allclose(system.noise[:, 0], 2 * H.abs().square().mean((1, 2, 3)) / 10)


def test_a_setting_with_no_effect_earns_a_warning():
    with pytest.warns(UserWarning, match="data.order has no effect. It needs data.access successive"):
        ChannelData(order=[0, 1, 2])


def test_training_is_told_an_estimate_and_scored_on_the_truth():
    settings = {"generator": "rayleigh", "snr_db": (20, 20), "sizes": [[2, 1, 4]]}
    batch, exact = (
        ChannelData(**settings, **more).source.batch(np.arange(64)) for more in ({"estimation_error": 0.1}, {})
    )
    error = (batch.system.H - batch.truth.H).abs().square().mean().item()
    assert exact.truth is None and error == pytest.approx(0.1, rel=0.1)
    module = UnfoldedModule(objective="sum-rate", layers=0, width=4, engine="native")
    torch.testing.assert_close(module(batch).rates, fmp.metrics.rate(batch.truth, module.model(batch.system)))
