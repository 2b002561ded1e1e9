"""Stacks of channels in .npy form, written and read a row at a time."""

import io
import math
from pathlib import Path
from typing import IO

import numpy as np

from hil_receiver.recording.durable import GrowingFile
from hil_receiver.support.array_types import ComplexArray

_DTYPE = np.dtype("<c16")
_HEADER_BYTES = 128


def npy_header(count: int, shape: tuple[int, ...]) -> bytes:
    """Return a header of fixed length, so that a new count can be written over the old."""
    text = f"{{'descr': '{_DTYPE.str}', 'fortran_order': False, 'shape': {(count, *shape)}}}"
    body = text.ljust(_HEADER_BYTES - 11).encode() + b"\n"
    return b"\x93NUMPY\x01\x00" + len(body).to_bytes(2, "little") + body


def row_bytes(row: ComplexArray | None, shape: tuple[int, ...]) -> bytes:
    """A missing row is NaN."""
    values = np.full(shape, complex(np.nan, np.nan)) if row is None else row
    return np.asarray(values, _DTYPE).tobytes()


class StackWriter:
    """A .npy file that `numpy.load` can read after every row."""

    def __init__(self, path: Path, shape: tuple[int, ...]) -> None:
        self.count = 0
        self._shape = shape
        self._file = GrowingFile(path, npy_header(0, shape))

    def append(self, row: ComplexArray | None) -> None:
        self._file.append(row_bytes(row, self._shape))
        self.count += 1
        self._file.overwrite(0, npy_header(self.count, self._shape))

    def cut(self, count: int) -> None:
        self.count = min(count, self.count)
        self._file.cut(_HEADER_BYTES + self.count * len(row_bytes(None, self._shape)))
        self._file.overwrite(0, npy_header(self.count, self._shape))

    def close(self) -> None:
        self._file.close()


class StackReader:
    """The whole rows of an open .npy stream of `size` bytes."""

    def __init__(self, file: IO[bytes], size: int, shape: tuple[int, ...]) -> None:
        np.lib.format.read_magic(file)
        stored, fortran_order, dtype = np.lib.format.read_array_header_1_0(file)
        if stored[1:] != shape or fortran_order or dtype != _DTYPE:
            raise ValueError(f"it holds {dtype} {list(stored)}, not this run's channels")
        self._file, self._shape, self._start = file, shape, file.tell()
        self._row = math.prod(shape) * _DTYPE.itemsize
        self.count = min(stored[0], (size - self._start) // self._row)

    def __getitem__(self, index: int) -> ComplexArray:
        self._file.seek(self._start + index * self._row, io.SEEK_SET)
        return np.frombuffer(self._file.read(self._row), _DTYPE).reshape(self._shape)

    def read(self, count: int) -> ComplexArray:
        """Return the first `count` rows, with NaN for those that the stream lacks."""
        rows = np.full((count, *self._shape), complex(np.nan, np.nan))
        for index in range(min(count, self.count)):
            rows[index] = self[index]
        return rows
