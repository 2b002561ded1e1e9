"""MATLAB's .mat: v4 to v7 through SciPy, v7.3 through h5py.

Fields of structs are named "outer.inner". A cell or struct array of equal matrices is one stack.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.errors import InputError, missing_extra
from simulator.channels.variables import MAX_ENTRIES, Variable, check_entries

_MAX_BYTES = 16 * MAX_ENTRIES + 2**20
_MAX_DEPTH = 8
_MAX_HDF5_OBJECTS = 200_000
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED, _SPARSE_CLASS, _LAST_PLAIN_CLASS = 14, 15, 5, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}

_Named = Iterator[tuple[str, Variable]]


def classic_variables(path: Path, _stack: ExitStack) -> dict[str, Variable]:
    from scipy.io import loadmat, whosmat

    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"it is larger than {_MAX_BYTES >> 20} MiB. Save the channels alone.")
    data = path.read_bytes()
    if all(data[:4]):  # v4 starts with a small integer, later versions with text
        order = ">" if data[126:128] == b"MI" else "<"
        _check_elements(memoryview(data)[_HEADER_BYTES:], order, [_MAX_BYTES], 0)
    for _, shape, _ in whosmat(io.BytesIO(data)):
        check_entries(shape)
    contents = loadmat(io.BytesIO(data))
    return {
        name: variable
        for top, value in contents.items()
        if not top.startswith("__")
        for name, variable in _classic(top, value)
    }


def _check_elements(data: memoryview, order: str, budget: list[int], depth: int) -> None:
    """Walk a v5 file's tags. SciPy trusts them, and can crash or exhaust memory on a bad one."""
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # a small element keeps its size and data inside the tag
            kind, size = kind & 0xFFFF, 0
        body = data[at + 8 : at + 8 + size]
        if len(body) < size or depth > 4 * _MAX_DEPTH:
            raise ValueError("an element runs past its end")
        if kind == _COMPRESSED:
            inflated = zlib.decompressobj().decompress(body, budget[0] + 1)
            budget[0] -= len(inflated)
            if budget[0] < 0:
                raise InputError(
                    f"it unpacks to over {_MAX_BYTES >> 20} MiB. Save the channels alone."
                )
            _check_elements(memoryview(inflated), order, budget, depth + 1)
        elif kind == _MATRIX:
            _check_dimensions(body, order)
            _check_elements(body, order, budget, depth + 1)
        elif kind not in _DATA_TYPES:
            raise ValueError(f"unknown element type {kind}")
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_dimensions(matrix: memoryview, order: str) -> None:
    if not matrix:
        return
    flags, _, _, size = struct.unpack_from(f"{order}IIII", matrix, 8)
    if flags & 0xFF <= _LAST_PLAIN_CLASS and flags & 0xFF != _SPARSE_CLASS:
        shape = struct.unpack_from(f"{order}{min(size // 4, 32)}i", matrix, 24)
        check_entries(shape)
        if math.prod(shape) > len(matrix):
            raise ValueError(f"an array of shape {list(shape)} has only {len(matrix)} bytes")


def _classic(name: str, value: Any) -> _Named:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "iufc":
        yield name, Variable(value.shape, lambda: value)
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _classic(f"{name}.{field}", value[field])
    elif value.dtype.kind == "O":
        yield from _stacked([dict(_classic(name, item)) for item in value.ravel(order="F")])


def _stacked(cells: list[dict[str, Variable]]) -> _Named:
    """Join the matrices that every cell holds under one name."""
    if len(cells) == 1:
        yield from cells[0].items()
        return
    for name, first in cells[0].items() if cells else ():
        parts = [cell[name] for cell in cells if name in cell and cell[name].shape == first.shape]
        if len(parts) == len(cells) and len(first.shape) == 2 and math.prod(first.shape) > 1:
            yield name, stack_of(parts)


def stack_of(parts: list[Variable]) -> Variable:
    """Return equal matrices as one variable, [count, rows, columns]."""
    return Variable((len(parts), *parts[0].shape), lambda: np.stack([p.read() for p in parts]), 0)


def hdf5_variables(path: Path, stack: ExitStack) -> dict[str, Variable]:
    try:
        import h5py
    except ImportError:
        raise missing_extra("A MATLAB v7.3 file", "h5py", "matlab") from None
    file = stack.enter_context(h5py.File(path, "r"))
    visits = iter(range(_MAX_HDF5_OBJECTS))

    def walk(name: str, node: Any, depth: int) -> _Named:
        if depth > _MAX_DEPTH or next(visits, None) is None:
            raise InputError("it has too many nested cells or structs. Save the channels alone.")
        if isinstance(node, h5py.Group):
            for key in node:
                # Links and external storage would read other files.
                if key[0] != "#" and isinstance(node.get(key, getlink=True), h5py.HardLink):
                    yield from walk(f"{name}.{key}".lstrip("."), node[key], depth + 1)
        elif not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            return
        elif h5py.check_ref_dtype(node.dtype):
            if node.size <= _MAX_HDF5_OBJECTS:
                cells = [dict(walk(name, file[ref], depth + 1)) for ref in node[()].flat]
                yield from _stacked(cells)
        elif _is_numeric(node):
            yield name, Variable(node.shape[::-1], lambda: _read_dataset(node))

    return dict(walk("", file, 0))


def _is_numeric(dataset: Any) -> bool:
    text = np.bytes_(dataset.attrs.get("MATLAB_class", b"")) in (b"char", b"logical")
    numbers = dataset.dtype.kind in "iufc" or dataset.dtype.names == ("real", "imag")
    return numbers and not text and "MATLAB_empty" not in dataset.attrs


def _read_dataset(dataset: Any) -> NDArray[Any]:
    values = dataset[()]
    if dataset.dtype.names:
        values = values["real"] + 1j * values["imag"]
    return np.asarray(values).T  # MATLAB is column-major
