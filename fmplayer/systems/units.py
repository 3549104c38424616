"""Numbers and powers as people write them on a command line, in YAML or in Python."""

import math
import re
import unicodedata
from numbers import Real
from typing import Any

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# Linear units keep their case, since mW and MW differ by 90 dB.
_WATTS = {"": 1.0, "W": 1.0, "w": 1.0, "kW": 1e3, "mW": 1e-3, "mw": 1e-3, "uW": 1e-6, "nW": 1e-9, "pW": 1e-12}
_DECIBEL_REFERENCES = {"dbw": 1.0, "dbm": 1e-3}


def parse_number(value: object, name: str = "value") -> float:
    """Return a finite float from a number or from text such as ``1e-5``, which YAML leaves as text."""
    number, unit = _split(value, name)
    if unit:
        raise ValueError(f"{name} must be a plain number, not {value!r}.")
    return number


def parse_count(value: object, name: str = "value") -> int:
    """Return an int from a whole number, however it is written: ``1000``, ``1e3`` or ``1000.0``."""
    number = parse_number(value, name)
    if not number.is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    if abs(number) >= 2**53:  # Beyond this, a float no longer holds every whole number.
        raise ValueError(f"{name} of {value!r} is too large.")
    return int(number)


def parse_decibels(value: object, name: str = "value") -> float:
    """Return the decibels of a ratio from ``20`` or ``"20dB"``."""
    number, unit = _split(value, name)
    if unit.lower() not in ("", "db"):
        raise ValueError(f"{name} is a ratio in dB, not {value!r}.")
    return number


def parse_power(value: object, name: str = "power") -> float:
    """Return watts from ``10``, ``"1e-5"``, ``"100mW"``, ``"30dBm"``, ``"-112 dBm"`` or ``"10dBW"``."""
    number, unit = _split(value, name)
    if unit.lower() in _DECIBEL_REFERENCES:
        if abs(number) > 1000:
            raise ValueError(f"{name} of {value!r} is out of range.")
        return _DECIBEL_REFERENCES[unit.lower()] * 10 ** (number / 10)
    if unit.lower() == "db":
        raise ValueError(f"{name} of {value!r} has no reference: write {number:g}dBW or {number:g}dBm.")
    if unit not in _WATTS:
        raise ValueError(f"{name} of {value!r} has an unknown unit. Use W, kW, mW, uW, nW, pW, dBW or dBm.")
    if number < 0:
        raise ValueError(f"{name} of {value!r} is negative. For decibels write {number:g}dBm or {number:g}dBW.")
    return number * _WATTS[unit]


def in_watts(value: Any, name: str) -> Any:
    """Read any text in a power or in nested lists of them, and leave the rest as it is."""
    if isinstance(value, str):
        return parse_power(value, name)
    return [in_watts(entry, name) for entry in value] if isinstance(value, (list, tuple)) else value


def format_power(watts: float) -> str:
    """Write a power as ``0.1 W (20 dBm)``."""
    return f"{watts:.4g} W ({round(10 * math.log10(watts) + 30, 1) + 0:g} dBm)" if watts > 0 else f"{watts:.4g} W"


def _split(value: object, name: str) -> tuple[float, str]:
    if isinstance(value, bool) or not isinstance(value, Real | str):
        raise ValueError(f"{name} must be a number, not {value!r}.")
    text = unicodedata.normalize("NFKC", str(value)).strip()
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-").replace("\N{GREEK SMALL LETTER MU}", "u")
    match = re.fullmatch(rf"({_NUMBER})\s*([A-Za-z]*)", text)
    if match is None or not math.isfinite(float(match[1])):
        hint = " Write it with a decimal point and no thousands separator." if re.search(r"\d,\d", text) else ""
        raise ValueError(f"{name} must be a finite number, not {value!r}.{hint}")
    return float(match[1]), match[2]
