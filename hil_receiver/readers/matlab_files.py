"""MATLAB's .mat from v4 to v7, through SciPy.

Fields of structs are named "outer.inner". A cell or struct array of equal matrices is one stack.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from hil_receiver.readers.matlab_large import COMPRESSED, HEADER_BYTES, MATRIX, split_off_large
from hil_receiver.readers.variables import MAX_ENTRIES, Variable, check_entries, stack_cells
from hil_receiver.support.errors import InputError

_MAX_BYTES = 16 * MAX_ENTRIES + 2**20
_MAX_DEPTH = 32  # of nested cells and structs; keeps the recursion short
_SPARSE_CLASS, _LAST_PLAIN_CLASS = 5, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}


def classic_variables(path: Path, stack: ExitStack) -> dict[str, Variable]:
    from scipy.io import loadmat, whosmat

    file = stack.enter_context(path.open("rb"))
    if all(file.read(4)):  # v4 starts with a small integer, later versions with text
        data, large = split_off_large(file, stack, _MAX_BYTES)
        data = _without_objects(data)
    else:
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(f"it is larger than {_MAX_BYTES >> 20} MiB. Save it with -v7.3.")
        data, large = path.read_bytes(), {}
        for _, shape, _ in whosmat(io.BytesIO(data)):
            check_entries(shape)
    with warnings.catch_warnings(action="ignore"):  # about objects inside structs
        contents = loadmat(io.BytesIO(data))
    return large | {
        name: variable
        for top, value in contents.items()
        if not top.startswith("__")
        for name, variable in _arrays(top, value)
    }


def _without_objects(data: bytes) -> bytes:
    """Check a v5 file, and drop its strings, tables, dates and functions, which trip SciPy up."""
    order = ">" if data[126:128] == b"MI" else "<"
    kept, budget = [memoryview(data)[:HEADER_BYTES]], [_MAX_BYTES]
    for kind, element in _elements(memoryview(data)[HEADER_BYTES:], order):
        start = zlib.decompressobj().decompress(element[8:], 24) if kind == COMPRESSED else element
        if struct.unpack_from(f"{order}I", start, 16)[0] & 0xFF <= _LAST_PLAIN_CLASS:
            _check_elements(element, order, budget, 0)
            kept.append(element)
    return b"".join(kept)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type of each element, and its bytes with their tag."""
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # a small element keeps its size and data inside the tag
            kind, size = kind & 0xFFFF, 0
        if at + 8 + size > len(data):
            raise ValueError("an element runs past its end")
        yield kind, data[at : at + 8 + size]
        at += 8 + size + (0 if kind == COMPRESSED else -size % 8)


def _check_elements(data: memoryview, order: str, budget: list[int], depth: int) -> None:
    """Walk a v5 file's tags. SciPy trusts them, and can crash or exhaust memory on a bad one."""
    if depth > _MAX_DEPTH:
        raise InputError("it has too many nested cells or structs. Save the array alone.")
    for kind, element in _elements(data, order):
        body = element[8:]
        if kind == COMPRESSED:
            inflated = zlib.decompressobj().decompress(body, budget[0] + 1)
            budget[0] -= len(inflated)
            if budget[0] < 0:
                raise InputError(
                    f"it unpacks to over {_MAX_BYTES >> 20} MiB. Save the array alone."
                )
            _check_elements(memoryview(inflated), order, budget, depth + 1)
        elif kind == MATRIX:
            _check_dimensions(body, order)
            _check_elements(body, order, budget, depth + 1)
        elif kind not in _DATA_TYPES:
            raise ValueError(f"unknown element type {kind}")


def _check_dimensions(matrix: memoryview, order: str) -> None:
    if not matrix:
        return
    flags, _, _, size = struct.unpack_from(f"{order}IIII", matrix, 8)
    if flags & 0xFF <= _LAST_PLAIN_CLASS and flags & 0xFF != _SPARSE_CLASS:
        shape = struct.unpack_from(f"{order}{min(size // 4, 32)}i", matrix, 24)
        check_entries(shape)
        if math.prod(shape) > len(matrix):
            raise ValueError(f"an array of shape {list(shape)} has only {len(matrix)} bytes")


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if hasattr(value, "toarray"):
        value.tocsc().check_format()  # wild indices would crash the conversion
        yield name, Variable(value.shape, value.toarray, value.dtype.kind == "c", column_major=True)
    elif type(value) is not np.ndarray:  # SciPy's subclasses stand for MATLAB's objects
        return
    elif value.dtype.kind in "biufc":
        yield name, Variable.of(value, column_major=True)
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value[field])
    elif value.dtype.kind == "O":
        yield from stack_cells([dict(_arrays(name, item)) for item in value.ravel(order="F")])
