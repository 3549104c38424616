"""Which of the settings of ``fmplayer solve`` describe the data, and which the model."""

from collections.abc import Mapping
from typing import Any

from fmplayer.scenarios import settings as table
from fmplayer.scenarios.parsers import Setting
from fmplayer.scenarios.reading import READING

GENERATING = {key: setting for key, setting in table.GENERATING.items() if key != "draws"}
# One noise for a whole set has no meaning batch by batch. Training has snr_db.
SYSTEM = {key: setting for key, setting in table.SYSTEM.items() if key != "snr"}
DATA = READING | GENERATING | SYSTEM | table.PARTS | table.SURFACE | table.ESTIMATE | table.SEED
MODEL = table.GOAL


def parsed(given: Mapping[str, Any], known: Mapping[str, Setting]) -> dict[str, Any]:
    """Read units and lists. None stands for a setting that was not given, and "none" for one that is switched off."""
    return table.parse_settings({key: value for key, value in given.items() if value is not None}, known)
