"""A file's named arrays, whose shapes are known before any of them is read."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.support.errors import InputError

MAX_ENTRIES = 2**26  # 1 GiB as complex128
_PARTS = (
    *(("real", "imaginary"), ("real", "imag"), ("real", "img"), ("re", "im")),
    *(("inphase", "quadrature"), ("i", "q"), ("r", "i")),
)


@dataclass(frozen=True, eq=False)
class Scale:
    """The delay or frequency of each entry, in a shape that broadcasts against its array.

    `label` is its name in the file, which may hold its unit.
    """

    label: str
    values: NDArray[Any]


@dataclass(frozen=True)
class Variable:
    """A numeric array, with what its file says about it.

    view          opens it as something that has NumPy's slicing, lazily where the format allows
    axes          the name of each axis, or None for one that the file does not name
    column_major  written by MATLAB or Octave, whose habits differ from NumPy's
    block_rows    in text, the rows between blank lines; None for any other format
    notes         what was assumed in reading it
    scale         where the taps, paths or subcarriers lie, if the array's own table says
    anonymous     the file gives it no name
    ragged        it stands for cells of unequal size, and reading it raises an error that says so
    """

    shape: tuple[int, ...]
    view: Callable[[], Any]
    is_complex: bool
    axes: tuple[str | None, ...] | None = None
    column_major: bool = False
    block_rows: int | None = None
    notes: tuple[str, ...] = ()
    scale: Scale | None = None
    anonymous: bool = False
    ragged: bool = False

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
    """Join the arrays that the cells hold under one name."""
    if len(cells) == 1:
        yield from cells[0].items()
        return
    for name in dict.fromkeys(name for cell in cells for name in cell):
        parts = [cell[name] for cell in cells if name in cell and cell[name].size]
        shapes = list(dict.fromkeys(part.shape for part in parts))
        if len(shapes) > 1 or any(part.ragged for part in parts):
            yield name, _ragged(name, parts, shapes)
        elif parts and parts[0].size == 1:  # a setting that every cell repeats
            if "." in name and len({part.read().item() for part in parts}) == 1:
                yield name, parts[0]
        elif len(parts) == len(cells):
            yield name, stack_of(parts)
        elif len(parts) > 1:
            note = f"left out {len(cells) - len(parts)} empty cells among its {len(cells)}"
            yield name, replace(stack_of(parts), notes=(note,))


def _ragged(name: str, parts: Sequence[Variable], shapes: list[tuple[int, ...]]) -> Variable:
    largest = max(parts, key=lambda part: part.size)
    if len(shapes) == 1:
        return next(part for part in parts if part.ragged)

    def refuse() -> None:
        sizes = ", ".join("×".join(map(str, shape)) for shape in shapes[:5])
        raise InputError(
            f"the sizes of the {len(parts)} arrays in {name} differ: {sizes}"
            f"{', …' * (len(shapes) > 5)}. Save only those of one size."
        )

    is_complex = any(part.is_complex for part in parts)
    return Variable(largest.shape, refuse, is_complex, ragged=True)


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
