"""Links from plain numbers are remembered between calls, and must be those that tensors give."""

import pytest
import torch
from support import gaussian

import fmplayer as fmp
from fmplayer._batch import tensors
from fmplayer.systems.arguments import Draws
from fmplayer.systems.lowering import lower_system


@pytest.mark.parametrize(
    ("kind", "shape", "settings"),
    [
        (fmp.Downlink, (3, 2, 4), {"power": 5.0, "blocklength": 128, "streams": [1, 2, 1]}),
        (fmp.Downlink, (2, 3, 1, 4), {"antenna_power": 0.5, "subcarriers": True, "signalling": "improper"}),
        (fmp.Network, (3, 3, 1, 2), {"power": 2.0, "antenna_power": 1.5, "serving": [0, 2, 2]}),
        (fmp.Uplink, (3, 4, 2), {"power": 3.0, "access": "successive"}),
        (fmp.CellFree, (3, 2, 1, 2), {"power": 3.0, "access": "rate-splitting"}),
    ],
)
def test_numbers_and_tensors_lower_alike(kind, shape, settings):
    def lowered(seed, noise):
        system = kind(gaussian(seed, 2, *shape), noise=noise, **settings)
        streams = system.streams or (system.most_streams,) * system.users
        return list(tensors(lower_system(system, Draws.whole(system.batch_shape, system.H.device), streams)[0]))

    for seed, noise in enumerate((0.25, 0.25, 4.0)):
        torch.testing.assert_close(lowered(seed, noise), lowered(seed, torch.tensor(noise)))
