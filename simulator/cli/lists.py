"""Flags that take lists of values."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any

from hil_receiver.support.errors import InputError

_MOST_VALUES = 10_000


def add_list(parser: argparse._ActionsContainer, flag: str, text: str) -> None:
    parser.add_argument(flag, nargs="+", action="extend", metavar="LIST", help=text)


def read_list(
    flag: str, words: list[str] | None, read: Callable[[str], list[Any]]
) -> list[Any] | None:
    """Return the distinct values in words that are split by spaces or commas."""
    if words is None:
        return None
    items = [item.strip() for word in words for item in word.split(",") if item.strip()]
    if not items:
        raise InputError(f"{flag} needs at least one value.")
    try:
        return list(dict.fromkeys(value for item in items for value in read(item)))
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


def names(item: str) -> list[str]:
    return [item]


def numbers(item: str) -> list[int | float]:
    """Read a number, or FIRST:LAST:STEP with both ends included. Whole numbers come as ints."""
    try:
        parts = [float(part) for part in item.replace("\u2212", "-").split(":")]
    except ValueError:
        parts = []
    if len(parts) not in (1, 3) or not all(map(math.isfinite, parts)):
        raise InputError(f"{item!r} is neither a number nor a range FIRST:LAST:STEP.")
    if len(parts) == 3:
        first, last, step = parts
        if step == 0 or not 0 <= (last - first) / step < _MOST_VALUES:
            raise InputError(
                f"{item!r} must reach LAST in under {_MOST_VALUES:,} steps, as FIRST:LAST:STEP."
            )
        count = math.floor((last - first) / step + 1e-9) + 1
        parts = [round(first + k * step, 12) for k in range(count)]
    return [int(value) if value.is_integer() else value for value in parts]


def sizes(item: str) -> list[tuple[int, int]]:
    match = re.fullmatch(r"(\d+)(?:[xX×](\d+))?", item)
    if match is None:
        raise InputError(f"{item!r} must look like 8x32, receive antennas first.")
    return [(int(match[1]), int(match[2] or match[1]))]


def switches_or_numbers(item: str) -> list[Any]:
    return [item.lower() == "true"] if item.lower() in ("true", "false") else numbers(item)
