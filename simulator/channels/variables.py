"""A file's named arrays, whose shapes are known before any of them is read."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from hil_receiver.errors import InputError

MAX_ENTRIES = 2**26  # 1 GiB as complex128


@dataclass(frozen=True)
class Variable:
    """A numeric array. `stack_axis` is set where the file says which axis counts channels."""

    shape: tuple[int, ...]
    read: Callable[[], NDArray[Any]]
    stack_axis: int | None = None


def check_entries(shape: tuple[int, ...]) -> None:
    """Refuse an array that is too large to hold."""
    if math.prod(shape) > MAX_ENTRIES or min(shape, default=0) < 0:
        raise InputError(
            f"it declares an array of shape {list(shape)}; the limit is {MAX_ENTRIES:,} entries. "
            "Split the file, or save it again if it is damaged."
        )
