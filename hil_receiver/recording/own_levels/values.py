"""From the numbers in a file to odd levels: signs at any scale, codes, or packed words."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.readers.codings import PACKINGS, levels_of, unpacked, word_bits
from hil_receiver.readers.variables import Variable, complex_from
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Decoded:
    """Odd levels in the file's own order, with NaN where one is missing.

    are_codes  they were unsigned codes, here taken as offset binary; see `recoded`
    packing    how they were unpacked, if they were
    """

    variable: Variable
    levels: NDArray[Any]
    are_codes: bool
    notes: tuple[str, ...]
    packing: str | None = None


def decoded(variable: Variable, values: NDArray[Any], bits: int, as_codes: bool) -> Decoded:
    """Read one value for each level. `as_codes` says that 1 and 3 are codes, and not levels."""
    is_complex, notes = np.iscomplexobj(values), []
    with np.errstate(over="ignore", invalid="ignore"):
        parts = np.stack([values.real, values.imag] if is_complex else [values]).astype(np.float32)
    parts[:, ~np.isfinite(parts).all(axis=0)] = np.nan
    seen = np.unique(parts[~np.isnan(parts)]).astype(float)
    if not seen.any():
        raise InputError("it holds only zeros or NaN. Save the signs as ±1 or as 0 and 1.")
    top, unit = 2**bits - 1, np.abs(seen[seen != 0]).min()
    whole, steps = bool(np.all(seen % 1 == 0)), seen[seen != 0] / unit if bits == 1 else seen / unit
    odd = np.allclose(np.abs(steps) % 2, 1, atol=0.02) and np.abs(steps).max() < top + 1
    are_codes = whole and 0 <= seen[0] <= seen[-1] <= top and (as_codes or (bits > 1 and not odd))
    if bits == 1 and seen.tolist() == [0, unit]:
        parts, are_codes = 2 * parts / unit - 1, True
    elif are_codes:
        parts = 2 * parts - top
    elif odd:
        parts = np.where(parts == 0, np.nan, np.rint(parts / unit))  # MATLAB's sign(0) is 0
    elif bits > 1 and whole and -top / 2 - 1 < seen[0] <= seen[-1] < top / 2:
        parts = 2 * parts + 1
        notes.append(f"its values are read as two's complement codes of {bits} bits")
    else:
        needed = max(bits + 1, math.ceil(math.log2(len(seen))))
        fix = f"If they are levels, try --bits {needed}" if len(seen) <= 128 else "Take their signs"
        kind = "±1, or 0 and 1" if bits == 1 else f"odd levels up to ±{top}, or {bits}-bit codes"
        raise InputError(
            f"it holds {len(seen)} different values from {seen[0]:g} to {seen[-1]:g}, which are "
            f"not {kind}. {fix}; `hil-rx replay` takes raw samples."
        )
    if missing := int(np.isnan(parts).any(axis=0).sum()):
        notes.append(
            f"{missing:,} of its {values.size:,} values are 0 or NaN, and count as missing"
        )
    return Decoded(variable, complex_from(*parts) if is_complex else parts[0], are_codes, (*notes,))


def recoded(levels: ComplexArray, coding: str, bits: int) -> ComplexArray:
    """Return the levels in another coding, given those that offset binary gave."""
    parts = np.ascontiguousarray(levels, np.complex64).view(np.float32)
    codes = (np.nan_to_num(parts, nan=1).astype(np.int16) + 2**bits - 1) // 2
    table = levels_of(coding, bits).astype(np.float32)
    return np.where(np.isnan(parts), parts, table[codes]).view(np.complex64)


def packed_size(values: NDArray[Any], bits: int, stated: bool) -> int | None:
    """Return the bits in each word, if the values look packed or are `stated` to be.

    Packed signs fill a word's whole range, and few-bit codes can be written as rows of bits.
    """
    size = word_bits(values)
    if size is None:
        return None
    parts = np.stack([values.real, values.imag]) if np.iscomplexobj(values) else values
    low, high = int(parts.min()), int(parts.max())
    if 0 <= low <= high <= 1:
        return 1 if stated or bits > 1 else None
    if stated:
        return max(
            size, 8 * parts.itemsize if parts.dtype.kind == "u" and parts.itemsize < 8 else 8
        )
    is_full = high - low >= 0.75 * 2**size and len(np.unique(parts)) > 2**bits + 1
    return size if is_full else None


def unpackings(
    variable: Variable, words: NDArray[Any], size: int, bits: int, packing: str | None
) -> Iterator[Decoded]:
    """Yield the words unpacked along each axis, the last first, and in each order of bits."""
    words = np.atleast_1d(words)
    for axis in reversed(range(words.ndim)):
        for order in [packing] if packing else PACKINGS:
            if size == 1 and (words.shape[axis] % bits or axis < words.ndim - 1):
                continue
            codes = unpacked(words, size, bits, order, axis)
            rows = variable.block_rows
            rows = rows and (rows if axis else rows * len(codes) // len(words))
            shaped = replace(variable, shape=codes.shape, block_rows=rows)
            yield replace(decoded(shaped, codes, bits, as_codes=True), packing=order)


def trimmed(whole: Decoded, words: tuple[int, ...], counts: list[int]) -> Iterator[Decoded]:
    """Yield it as it is, and without the padding that follows each of `counts` in a last word."""
    yield whole
    for axis, (length, stored) in enumerate(zip(whole.levels.shape, words, strict=True)):
        for count in counts:
            if length - length // stored < count < length:
                levels = whole.levels.take(range(count), axis)
                yield replace(
                    whole, variable=replace(whole.variable, shape=levels.shape), levels=levels
                )
