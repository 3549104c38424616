"""Short texts for people. The command line's help reads this module, so it imports neither torch nor NumPy."""

import math
from collections.abc import Sequence
from typing import Any

MOST_LISTED = 16


def counted(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def listed(numbers: Sequence[float]) -> str:
    return ", ".join(f"{number:.4g}" for number in numbers[:MOST_LISTED]) + ", ..." * (len(numbers) > MOST_LISTED)


def brief(value: Any) -> str:
    """A setting for a repr, on one line: an array's values if they are few, and otherwise its shape."""
    if not hasattr(value, "shape"):
        return str(value)
    if len(value.shape) > 1 or math.prod(value.shape) > 4:
        return f"<shape {tuple(value.shape)}>"
    return f"[{listed(value.tolist())}]" if value.shape else f"{value.item():.4g}"


def table(rows: Sequence[Sequence[str]]) -> str:
    """Align rows of text in columns. Control characters, which a file's own names may hold, become question marks."""
    rows = [["".join(letter if letter.isprintable() else "?" for letter in cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
