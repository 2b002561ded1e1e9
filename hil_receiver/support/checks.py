"""Argument checks, and the size limits that every entry point shares."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hil_receiver.support.errors import InputError

MAX_ANTENNAS = 1024
MAX_TAPS = 256
MAX_WIDTH = 4096  # transmit antennas × taps
MAX_PILOTS = 65_536
# A user's own pilots have no FFT, so their matrix is held and factorised whole.
MAX_OWN_WIDTH, MAX_OWN_ENTRIES = 1024, 2**20
MAX_MEASUREMENTS = 2**24  # receive antennas × pilots, in whole blocks of at least 16
MAX_ITERATIONS = 100_000


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int in [low, high], or raise InputError."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"{name} must be a whole number, not {value!r:.60}.")
    if not low <= value <= high:
        raise InputError(f"{name} must be from {low:,} to {high:,}, not {value!s:.60}.")
    return int(value)


def real_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a finite float in [low, high], or raise InputError."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise InputError(f"{name} must be a number, not {value!r:.60}.")
    if not abs(value if isinstance(value, int) else float(value)) < 1e300:
        raise InputError(f"{name} must be a finite number, not {value!s:.60}.")
    if not low <= value <= high:
        raise InputError(f"{name} must be from {low:g} to {high:g}, not {value:g}.")
    return float(value)


def numeric_array(name: str, values: ArrayLike, kinds: str) -> NDArray[Any]:
    """Return `values` as an array whose dtype is of one of NumPy's `kinds`, or raise InputError."""
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        raise InputError(f"{name} must be a rectangular array of numbers.") from None
    if array.dtype.kind not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise InputError(f"{name} must be an array of {wanted}, not of {array.dtype}.")
    return array


def check_size(num_rx: int, num_tx: int, num_pilots: int, num_taps: int = 1) -> None:
    """Refuse a problem past the size limits, before anything is allocated for it."""
    whole_number("the number of receive antennas", num_rx, 1, MAX_ANTENNAS)
    whole_number("the number of transmit antennas", num_tx, 1, MAX_ANTENNAS)
    whole_number("the number of pilots", num_pilots, 1, MAX_PILOTS)
    taps = whole_number("the number of taps", num_taps, 1, MAX_TAPS)
    width = whole_number("transmit antennas × taps", int(num_tx) * taps, 1, MAX_WIDTH)
    count = num_rx * max(width, 16) * -(-num_pilots // width)
    if count > MAX_MEASUREMENTS:
        raise InputError(
            f"{num_rx} receive antennas and {num_pilots} pilots need room for {count:,} "
            f"measurements; the limit is {MAX_MEASUREMENTS:,}. Use fewer pilots."
        )


def check_version(found: Any, newest: int, source: object) -> None:
    """Refuse a stored format that this release does not know."""
    if isinstance(found, bool) or not isinstance(found, int | float) or not found >= 1:
        raise InputError(f"{source} must have format version {newest}, not {found!r:.40}.")
    if found > newest:
        raise InputError(
            f"{source} has format version {found}, and this release reads up to {newest}. "
            "Upgrade hil-receiver."
        )
