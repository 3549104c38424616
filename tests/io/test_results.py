import csv
import json
import math
from dataclasses import fields, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from fmplayer import Result
from fmplayer.io import load_result, read_channels, save_result

SETTINGS = {"objective": "sum-delay", "power": 0.1, "weights": [1.0, 2.0], "blocklength": None, "file": "Kanäle.mat"}
RESULT = Result(
    value=torch.tensor([1.5, math.inf], dtype=torch.float64),
    status=torch.tensor([0, 3]),
    feasible=torch.tensor([True, False]),
    iterations=torch.tensor([2, 0]),
    history=torch.tensor([[3, 2, 1.5], [math.inf] * 3], dtype=torch.float64),
    precoders=(torch.arange(12.0).double() * (1 - 2j)).reshape(2, 2, 3, 1),
    rates=torch.tensor([[1, 2], [0, -0.5]], dtype=torch.float64),
    margin=torch.tensor([math.inf, -1], dtype=torch.float64),
    ris_coefficients=torch.tensor([[1j], [-1]], dtype=torch.complex128),
)
PRESENT = [field.name for field in fields(Result) if getattr(RESULT, field.name) is not None]


def assert_same(found, expected):
    for field in fields(Result):
        name = field.name.removeprefix("stored_")
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), rtol=0, atol=0)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
@pytest.mark.parametrize(
    "result",
    [
        RESULT,
        Result(**{name: getattr(RESULT, name)[0] for name in PRESENT}),
        replace(RESULT, precoders=RESULT.precoders.to(torch.complex64).conj().requires_grad_()),
        replace(RESULT, precoders=None, rates=None, variables=tuple(torch.ones(2) * at for at in range(11))),
        replace(RESULT, stored_powers=RESULT.rates + 7),
    ],
    ids=["batch", "one draw", "single precision", "general problem", "powers that the precoders do not tell"],
)
def test_a_result_comes_back_exactly(tmp_path, suffix, result):
    save_result(tmp_path / f"r{suffix}", result, SETTINGS | {"weights": torch.tensor([1.0, 2.0])})
    loaded, settings = load_result(tmp_path / f"r{suffix}")
    assert_same(loaded, result)
    assert settings == SETTINGS


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_stored_version_1_files_still_load(suffix):
    loaded, settings = load_result(Path(__file__).parent / "data" / f"result-v1{suffix}")
    assert_same(loaded, RESULT)
    assert loaded.powers[0].tolist() == [5 * (0 + 1 + 4), 5 * (9 + 16 + 25)]
    assert settings == SETTINGS


@pytest.mark.parametrize(("suffix", "load"), [(".npz", np.load), (".mat", scipy.io.loadmat), (".h5", h5py.File)])
def test_other_programs_find_the_fields_under_their_own_names(tmp_path, suffix, load):
    save_result(tmp_path / f"r{suffix}", RESULT)
    stored = load(tmp_path / f"r{suffix}")
    for name in PRESENT:
        np.testing.assert_array_equal(np.squeeze(stored[name]), getattr(RESULT, name).squeeze())
    assert np.squeeze(stored["format_version"]) == 1


def test_the_csv_has_a_row_for_each_user(tmp_path):
    save_result(tmp_path / "r.csv", RESULT, SETTINGS)
    rows = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))
    assert [(row["draw"], row["user"], row["rate"], row["status"]) for row in rows] == [
        ("0", "0", "1.0", "converged"),
        ("0", "1", "2.0", "converged"),
        ("1", "0", "0.0", "infeasible"),
        ("1", "1", "-0.5", "infeasible"),
    ]
    assert float(rows[1]["power"]) == pytest.approx(5 * (9 + 16 + 25))
    assert (json.loads(rows[0]["settings"]), rows[0]["format_version"]) == (SETTINGS, "1")


def test_other_files_and_versions_are_refused(tmp_path):
    save_result(tmp_path / "r.npz", RESULT)
    with pytest.raises(ValueError, match="a result, not channels"):
        read_channels(tmp_path / "r.npz", axes="batch,user,tx")
    stored = dict(np.load(tmp_path / "r.npz"))
    for changed, message in (
        (stored | {"format_version": 2}, "format version 2"),
        ({"H": np.ones(3)}, "not a result file"),
        ({name: value for name, value in stored.items() if name != "rates"}, "lacks rates"),
    ):
        np.savez(tmp_path / "r.npz", **changed)
        with pytest.raises(ValueError, match=message):
            load_result(tmp_path / "r.npz")
