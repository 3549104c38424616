"""Show a file's variables with their shapes and gains, and how 'fmplayer solve' would read it.

The gain is the mean of |entry|^2. Add --variable and --axes to try a reading without solving.
"""

import argparse
import math
from typing import Any

import numpy as np

from .._text import table
from ..io import open_channels
from ..io.finding import with_pairs
from ..io.formats import open_file
from ..io.formats.variable import Variable
from ..io.plausibility import decibels, mean_gain
from ..io.results import to_json
from ..io.selection import NOT_CHANNELS
from ..scenarios.reading import READING, reading_options
from .flags import add_flags, given_settings

_MOST_ROWS = 200
_MOST_ENTRIES = 2**24
_MOST_VALUES = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=".npy, .npz, .mat, HDF5, NetCDF, .pt, .safetensors or CSV")
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_flags(parser, "a reading to try", READING)
    for key in ("weights", "noise"):
        parser.add_argument(f"--{key}", dest=f"{key}_variable", default=argparse.SUPPRESS, help=argparse.SUPPRESS)


def run(args: argparse.Namespace) -> int:
    how = given_settings(args, READING)
    with open_file(args.file) as contents:
        shown = [(name, found) for name, found in with_pairs(contents.variables).items() if not found.stacked]
        report: dict[str, Any] = {"file": args.file, "format": contents.format}
        report["variables"] = [_survey(name, variable) for name, variable in shown[:_MOST_ROWS]]
        is_output = contents.text("format") in NOT_CHANNELS
        if not is_output and not any(variable.numeric for _, variable in shown):
            open_channels(args.file)  # It raises, with the reason.
    if not is_output or how:
        try:
            with open_channels(args.file, **reading_options(how)) as channels:
                report |= {"reading": channels.description, "shape": channels.shape}
        except ValueError as error:
            if how:
                raise
            report["question"] = str(error).removeprefix(f"{args.file}: ")
    if args.json:
        print(to_json(report, indent=2))
        return 0
    print(f"{args.file} ({report['format']})\n")
    print(table([("variable", "kind", "shape", "contents"), *map(_row, report["variables"])]))
    if len(shown) > _MOST_ROWS:
        print(f"and {len(shown) - _MOST_ROWS:,} more")
    if "reading" in report or "question" in report:
        print(f"\n{report.get('question') or 'Read as ' + report['reading']}")
    return 0


def _survey(name: str, variable: Variable) -> dict[str, Any]:
    found: dict[str, Any] = {"name": name, "kind": variable.kind, "shape": variable.shape}
    if variable.kind == "text":
        found["text"] = variable.text()
    elif variable.numeric and variable.size <= _MOST_ENTRIES:
        found |= _statistics(variable.read(name))
    elif variable.numeric and variable.on_disk:
        corner = list(variable.shape)
        while math.prod(corner) > _MOST_ENTRIES // 16:
            corner[corner.index(max(corner))] //= 2
        found |= _statistics(variable.fetch(tuple(slice(size) for size in corner))) | {"sampled": True}
    return found


def _statistics(values: np.ndarray) -> dict[str, Any]:
    finite = values[np.isfinite(values)]
    found: dict[str, Any] = {"not_finite": values.size - finite.size}
    if finite.size:
        found["gain_db"] = decibels(mean_gain(finite))
        if values.dtype.kind != "c":
            found["range"] = [float(finite.min()), float(finite.max())]
            if values.size <= _MOST_VALUES:
                found["values"] = values.astype(float).reshape(-1).tolist()
    return found


def _row(found: dict[str, Any]) -> tuple[str, str, str, str]:
    parts = []
    if "text" in found:
        parts.append(
            found["text"] if found["name"] == "settings" or len(found["text"]) < 60 else found["text"][:57] + "..."
        )
    elif "values" in found:
        parts.append(", ".join(f"{value:.6g}" for value in found["values"]))
    elif "gain_db" in found:
        if found["kind"] == "complex" or sum(size > 1 for size in found["shape"]) > 1:
            parts.append(f"gain {found['gain_db']:.1f} dB" + " (of a sample)" * ("sampled" in found))
        if "range" in found:
            parts.append("from {:.4g} to {:.4g}".format(*found["range"]))
    if found.get("not_finite"):
        parts.append(f"{found['not_finite']:,} NaN or infinite")
    return found["name"], found["kind"], " x ".join(map(str, found["shape"])), ", ".join(parts)
