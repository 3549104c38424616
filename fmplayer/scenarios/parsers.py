"""How the text of a flag, or a value in a YAML file, is read."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._names import check_name
from ..systems.units import parse_count, parse_number, parse_power

Parser = Callable[[Any, str], Any]


class Setting(NamedTuple):
    parse: Parser
    metavar: str
    help: str
    optional: bool = False
    """Whether "none" is a value."""


@dataclass(frozen=True)
class Each:
    """One value for all, or a list with one for each user or transmitter."""

    parse: Parser
    always_list: bool = False

    def __call__(self, value: Any, name: str) -> Any:
        if isinstance(value, str) and "," in value:
            # In a file, 0,1 may be a decimal comma. Flags come already split.
            if re.search(r"\d,\d", value):
                raise ValueError(f"{name} of {value!r} is ambiguous. Use a decimal point, and brackets for a list.")
            value = value.split(",")
        if not isinstance(value, list | tuple):
            return [self.parse(value, name)] if self.always_list else self.parse(value, name)
        if not value:
            raise ValueError(f"{name} is an empty list.")
        return [self.parse(entry, name) for entry in value]


def parse_text(value: Any, name: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{name} must be text, not {value!r:.80}.")
    return value.strip()


def parse_switch(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, not {value!r:.80}.")
    return value


def parse_names(value: Any, name: str) -> str:
    return ",".join(parse_text(entry, name) for entry in value) if isinstance(value, list) else parse_text(value, name)


def one_of(*choices: str) -> Parser:
    def parse(value: Any, name: str) -> str:
        choice = parse_text(value, name)
        check_name(f"value for {name}", choice, choices)
        return choice

    return parse


def text_setting(metavar: str, help: str) -> Setting:
    """A path or a name."""
    return Setting(parse_text, metavar, help, optional=True)


parse_numbers, parse_powers, parse_indices = Each(parse_number), Each(parse_power), Each(parse_count, always_list=True)
