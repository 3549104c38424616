"""The summary of a run, for people."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..constants import CLOSED_FORMS
from ..scenarios.declared import PLAIN
from ..scenarios.settings import PARTS
from ..systems.units import format_power
from .console import table

_MOST_USERS = 16
_COLUMNS = {
    "rate": ("mean rate (bit/use)", ".5g"),
    "common_share": ("of which common", ".4g"),
    "power": ("mean power (W)", ".4g"),
    "off": ("switched off", ".1%"),
    "place": ("mean place in the order", ".2f"),
}
_STATUS_WORDS = {
    "max_iterations": "ran out of steps",
    "stalled": "stalled",
    "infeasible": "found no feasible point",
    "failed": "failed",
}


def as_text(summary: dict[str, Any]) -> str:
    """A summary for people. It needs the keys "settings", "seconds" and "outputs" too."""
    rows = [
        ("Channels", summary["channels"]),
        ("System", _system(summary)),
        ("Power", _power(summary)),
        ("Link", "; ".join(_link(summary))),
        ("Goal", _goal(summary)),
        ("Solver", _solver(summary)),
        ("Outcome", _outcome(summary)),
    ]
    if summary["value"]:
        rows += [(summary["objective"] if " " not in summary["objective"] else "Objective", _value(summary))]
        rows += [("Loads", _loads(summary)), *_access(summary)]
    rows = [row for row in rows if row[1]]
    rows += [("Wrote", path) for path in summary["outputs"]]
    return table(rows) + (f"\n\n{_per_user(summary['per_user'])}" if summary["per_user"] else "")


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def _listed(value: Any) -> str:
    if np.ndim(value) > 1:
        return "per draw"
    numbers = np.atleast_1d(value)
    return ", ".join(f"{number:.4g}" for number in numbers[:_MOST_USERS]) + ", ..." * (len(numbers) > _MOST_USERS)


def _powers(watts: float | list[float]) -> str:
    return f"{_listed(watts)} W" if isinstance(watts, list) else format_power(watts)


def _system(summary: dict[str, Any]) -> str:
    settings, kind = summary["settings"], summary["system"]
    each = isinstance(settings["streams"], list)
    streams = f"{_listed(settings['streams'])} streams" if each else _count(summary["streams"], "stream")
    own, other = (_count(summary[f"{end}_antennas"], "antenna") for end in ("receive", "transmit"))
    stations = _count(summary["transmitters"], "access point" if kind == "cell-free" else "transmitter")
    if kind == "uplink":
        own, other, stations = other, own, "an uplink to 1 receiver"
    parts = [_count(summary["draws"], "draw"), f"{_count(summary['users'], 'user')} with {own} and {streams}"]
    parts.append(
        f"{stations} with {other}" + (f", {summary['cluster']:.3g} for each user" if summary["cluster"] else "")
    )
    if summary["subcarriers"] > 1:
        parts.append(_count(summary["subcarriers"], "subcarrier"))
    if summary["elements"]:
        parts.append(f"a {settings['ris']} surface of {_count(summary['elements'], 'element')}")
    return "; ".join(parts)


def _power(summary: dict[str, Any]) -> str:
    forms = {"power": "{}", "antenna_power": "{} for each antenna", "noise": "noise {}"}
    parts = [form.format(_powers(watts)) for key, form in forms.items() if (watts := summary["settings"][key])]
    return f"{', '.join(parts)}: SNR {summary['snr_db']:.1f} dB"


def _link(summary: dict[str, Any]) -> Iterator[str]:
    """The choices that are not the default, and the settings of the parts."""
    for key, declared in PLAIN.items():
        if declared.kind in ("choice", "switch") and summary["settings"][key] != declared.default:
            yield f"{key} {summary['settings'][key]}"
    for key in PARTS:
        if not isinstance(value := summary["settings"].get(key), str | None):
            yield f"{key} {_listed(value)}"
    if summary["samples"] > 1:
        yield f"rates are means over {summary['samples']:,} samples"


def _loads(summary: dict[str, Any]) -> str:
    parts = [
        f"{name} {load['mean']:.1%}" + f" (the fullest {load['fullest']:.1%})" * (load["fullest"] > load["mean"] + 1e-3)
        for name, load in summary["loads"].items()
    ]
    return f"mean share of each limit: {'; '.join(parts)}"


def _access(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if summary["common_rate"] is not None:
        yield "Common", f"mean rate {summary['common_rate']:.5g} bit/use, which the users share"
    if (order := summary["order"]) is not None:
        yield "Order", f"{_listed(order['commonest'])} in {order['draws']:,} of {_count(summary['feasible'], 'draw')}"


def _goal(summary: dict[str, Any]) -> str:
    settings = summary["settings"]
    parts = [f"{'minimise' if summary['minimised'] else 'maximise'} {summary['objective']}"]
    if settings["blocklength"] is None:
        parts.append("Shannon rates")
    else:
        length, probability = _listed(settings["blocklength"]), _listed(settings["error_probability"])
        parts.append(f"block length {length} at error probability {probability}")
    parts += [f"{key} {_listed(settings[key])}" for key in ("weights", "min_rate") if settings[key] is not None]
    return "; ".join(parts + settings["constraints"])


def _solver(summary: dict[str, Any]) -> str:
    settings, steps = summary["settings"], summary["iterations"]
    name = f"the model {settings['model']}" if settings.get("model") else settings["method"]
    starts = f", best of {settings['starts']} starts" if settings.get("starts", 1) > 1 else ""
    return f"{name}{starts}; {steps['mean']:.1f} steps on average, at most {steps['max']}; {summary['seconds']:.2f} s"


def _outcome(summary: dict[str, Any]) -> str:
    draws, words = _count(summary["draws"], "draw"), dict(_STATUS_WORDS)
    parts = [f"{summary['converged']:,} of {draws} converged"]
    if (method := summary["settings"].get("method")) in CLOSED_FORMS or summary["settings"].get("model"):
        source = method if method in CLOSED_FORMS else "the model"  # Neither is meant to converge.
        parts = [f"{source} gave a feasible point for {summary['feasible']:,} of {draws}"]
        del words["max_iterations"], words["stalled"]
    parts += [f"{summary['status'][name]:,} {word}" for name, word in words.items() if summary["status"][name]]
    return "; ".join(parts)


def _value(summary: dict[str, Any]) -> str:
    value = summary["value"]
    text = f"{value['mean']:.6g} {summary['unit']}".rstrip()
    if summary["draws"] == 1:
        return text
    among = f" over the {summary['feasible']:,} feasible" if summary["feasible"] < summary["draws"] else ""
    return f"mean {text}{among}; median {value['median']:.6g}; 10% to 90%: {value['p10']:.5g} to {value['p90']:.5g}"


def _per_user(means: dict[str, list[float]]) -> str:
    shown = {name: column for name, column in _COLUMNS.items() if name in means}
    columns = [[title, *(format(mean, form) for mean in means[name])] for name, (title, form) in shown.items()]
    rows = list(zip(["user", *map(str, range(len(means["rate"])))], *columns, strict=True))
    more = len(rows) - 1 - _MOST_USERS
    return table(rows[: _MOST_USERS + 1]) + (f"\nand {more:,} more, which --json lists" if more > 0 else "")
