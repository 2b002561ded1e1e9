"""A file's named arrays, whose shapes are known before any of them is read."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.support.errors import InputError

MAX_ENTRIES = 2**26  # 1 GiB as complex128
_PARTS = (
    *(("real", "imaginary"), ("real", "imag"), ("real", "img"), ("re", "im")),
    *(("inphase", "quadrature"), ("i", "q"), ("r", "i")),
)


@dataclass(frozen=True)
class Variable:
    """A numeric array, with what its file says about it.

    view          opens it as something that has NumPy's slicing, lazily where the format allows
    axes          the name of each axis, or None for one that the file does not name
    column_major  written by MATLAB or Octave, whose habits differ from NumPy's
    block_rows    in text, the rows between blank lines; None for any other format
    notes         what was assumed in reading it
    """

    shape: tuple[int, ...]
    view: Callable[[], Any]
    is_complex: bool
    axes: tuple[str | None, ...] | None = None
    column_major: bool = False
    block_rows: int | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, values: NDArray[Any], **evidence: Any) -> "Variable":
        return cls(values.shape, lambda: values, np.iscomplexobj(values), **evidence)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def read(self) -> NDArray[Any]:
        check_entries(self.shape)
        return np.array(self.view()[(slice(None),) * len(self.shape)])


class Sliced:
    """An array that `fetch` reads a slice at a time, given a slice for each axis."""

    def __init__(self, fetch: Callable[[tuple[slice, ...]], NDArray[Any]]) -> None:
        self._fetch = fetch

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        return self._fetch(index)


def check_entries(shape: tuple[int, ...]) -> None:
    """Refuse an array that is too large to hold."""
    if math.prod(shape) > MAX_ENTRIES or min(shape, default=0) < 0:
        raise InputError(
            f"it declares an array of shape {list(shape)}; the limit is {MAX_ENTRIES:,} entries. "
            "Split the file, or save it again if it is damaged."
        )


def stack_of(parts: Sequence[Variable]) -> Variable:
    """Return arrays of one shape as one variable, with a first axis that counts them."""
    first = parts[0]
    return Variable(
        (len(parts), *first.shape),
        lambda: np.stack([part.read() for part in parts]),
        any(part.is_complex for part in parts),
        ("count", *[None] * len(first.shape)),
        first.column_major,
    )


def stack_cells(cells: Sequence[dict[str, Variable]]) -> Iterator[tuple[str, Variable]]:
    """Join the arrays that every cell holds under one name."""
    if len(cells) == 1:
        yield from cells[0].items()
        return
    for name, first in cells[0].items() if cells else ():
        parts = [cell[name] for cell in cells if name in cell and cell[name].shape == first.shape]
        if len(parts) == len(cells) and first.size > 1:
            yield name, stack_of(parts)


def pair_names(names: Sequence[str]) -> list[tuple[str, int, int]]:
    """Return (stem, real's index, imaginary's index) for names such as H_re and H_im, I and Q."""
    free: dict[str, list[int]] = {}
    for k, name in enumerate(names):
        free.setdefault(name.lower(), []).append(k)
    pairs = []
    for real, imaginary in _PARTS:
        for k, name in enumerate(names):
            for match in re.finditer(real, name, re.IGNORECASE):
                before, after = name[: match.start()], name[match.end() :]
                partners = free.get(f"{before}{imaginary}{after}".lower())
                if partners and k in free[name.lower()]:
                    free[name.lower()].remove(k)
                    pairs.append(((before + after).strip("_.- ()"), k, partners.pop(0)))
    return sorted(pairs, key=lambda pair: pair[1])


def part_fields(fields: Iterable[str] | None) -> tuple[str, str] | None:
    """Return the real and imaginary fields of a record type that stands for complex numbers."""
    names = list(fields or ())
    pairs = pair_names(names) if len(names) == 2 else []
    return (names[pairs[0][1]], names[pairs[0][2]]) if pairs else None


def from_records(values: NDArray[Any]) -> NDArray[Any]:
    """Return records of two parts as complex numbers, and plain numbers as they are."""
    fields = part_fields(values.dtype.names)
    return values if fields is None else complex_from(values[fields[0]], values[fields[1]])


def complex_from(real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[Any]:
    """Return real + j·imaginary. Arithmetic would spread a NaN or an infinity to both parts."""
    values = np.empty(np.shape(real), np.result_type(real, imaginary, np.complex64))
    values.real, values.imag = real, imaginary
    return values
