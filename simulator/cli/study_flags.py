"""Flags that `sweep` and `paper` share, and lists of values."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hil_receiver.cli.channel_flags import CHANNELS_HELP, add_file_flags
from hil_receiver.errors import InputError
from hil_receiver.estimators.dispatch import METHODS

_MOST_VALUES = 10_000


def add_study_flags(parser: argparse.ArgumentParser, out: str, trials: str) -> None:
    # argparse would take "-10,0,10" and "-10:20:5" for flags.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.add_argument("--channels", metavar="MODEL|FILE", help=CHANNELS_HELP)
    add_file_flags(parser)
    add_list(parser, "--method", f"{', '.join(METHODS)}, or your own as file.py:function (all)")
    parser.add_argument("--trials", type=int, metavar="N", help=f"channels a point ({trials})")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="seed of every draw (0)")
    parser.add_argument("--beta", type=float, metavar="X", help="radius of the nuclear-norm ball")
    parser.add_argument(
        "--beta-percentile",
        type=float,
        metavar="P",
        help="take β from this percentile of the channels' nuclear norms",
    )
    parser.add_argument(
        "--out", type=Path, default=Path(out), metavar="DIR", help=f"folder of the results ({out})"
    )
    parser.add_argument(
        "--restart", action="store_true", help="discard the folder's trials instead of resuming"
    )
    parser.add_argument("--workers", type=int, metavar="N", help="local processes (one a core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")


def add_list(parser: argparse.ArgumentParser, flag: str, text: str) -> None:
    parser.add_argument(flag, nargs="+", action="extend", metavar="LIST", help=text)


def read_list(
    flag: str, words: list[str] | None, read: Callable[[str], list[Any]], default: list[Any]
) -> list[Any]:
    """Return the distinct values in words that are split by spaces or commas."""
    if words is None:
        return default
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
