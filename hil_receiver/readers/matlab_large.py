"""Large numeric arrays of a v5 to v7 .mat file, left on disk. SciPy can only load them whole."""

import functools
import math
import os
import struct
import zlib
from contextlib import ExitStack
from typing import IO, Any

import numpy as np

from hil_receiver.readers.mapping import mapped, scratch_file
from hil_receiver.readers.variables import Sliced, Variable, complex_from
from hil_receiver.support.errors import InputError

HEADER_BYTES = 128
MATRIX, COMPRESSED = 14, 15
_LARGE_BYTES = 2**22
_PIECE_BYTES = 2**18
_NUMERIC_CLASSES, _COMPLEX_FLAG = range(6, 16), 0x800
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}


def split_off_large(
    file: IO[bytes], stack: ExitStack, max_bytes: int
) -> tuple[bytes, dict[str, Variable]]:
    """Return the file without its large arrays and the data of its objects, and those arrays."""
    end = file.seek(0, os.SEEK_END)
    file.seek(0)
    header = file.read(HEADER_BYTES)
    order = ">" if header[126:128] == b"MI" else "<"
    (objects_at,) = struct.unpack_from(f"{order}Q", header, 116)
    at, end, spans = HEADER_BYTES, min(objects_at or end, end), []
    large: dict[str, Variable] = {}
    while at + 8 <= end:
        file.seek(at)
        start = file.read(4096)
        kind, size = struct.unpack_from(f"{order}II", start)
        if at + 8 + size > end:
            raise ValueError("an element runs past its end")
        if kind == COMPRESSED:
            start = zlib.decompressobj().decompress(start[8 : 8 + size], 1024)
        length = 8 + size + (0 if kind == COMPRESSED else -size % 8)
        if _is_large(start, order):
            place = functools.partial(_place, file, stack, at, size if kind == COMPRESSED else None)
            large.update([_described(start, order, functools.cache(place))])
        else:
            spans.append((at, length))
        at += length
    if sum(length for _, length in spans) > max_bytes:
        raise InputError(f"it is larger than {max_bytes >> 20} MiB. Save the array alone.")
    kept = [header]
    for at, length in spans:
        file.seek(at)
        kept.append(file.read(length))
    return b"".join(kept), large


def _is_large(start: bytes, order: str) -> bool:
    if len(start) < 64:
        return False
    kind, size, _, _, flags = struct.unpack_from(f"{order}5I", start)
    return kind == MATRIX and size > _LARGE_BYTES and flags & 0xFF in _NUMERIC_CLASSES


def _field(data: bytes, at: int, order: str) -> tuple[bytes, int]:
    """Return an element's contents, and where the next one starts."""
    kind, size = struct.unpack_from(f"{order}II", data, at)
    if kind >> 16:  # a small element keeps its size and data inside the tag
        return data[at + 4 : at + 4 + (kind >> 16)], at + 8
    return data[at + 8 : at + 8 + size], at + 8 + size + -size % 8


def _described(start: bytes, order: str, place: Any) -> tuple[str, Variable]:
    _, size, _, _, flags = struct.unpack_from(f"{order}5I", start)
    dimensions, at = _field(start, 24, order)
    name, first = _field(start, at, order)
    shape = tuple(np.frombuffer(dimensions, f"{order}u4").tolist())
    is_complex = bool(flags & _COMPLEX_FLAG)

    def view() -> Sliced:
        file, origin = place(8 + size)
        parts, at = [], origin + first
        for _ in range(1 + is_complex):
            file.seek(at)
            kind, length = struct.unpack(f"{order}II", file.read(8))
            dtype = np.dtype(order + _TYPES[kind])
            if length != math.prod(shape) * dtype.itemsize or at + length > origin + size:
                raise ValueError(f"an array of shape {list(shape)} has {length} bytes")
            parts.append(mapped(file, at + 8, dtype, shape, fortran=True))
            at += 8 + length + -length % 8
        if not is_complex:
            return parts[0]
        return Sliced(lambda index: complex_from(parts[0][index], parts[1][index]))

    return name.decode("latin-1"), Variable(shape, view, is_complex, column_major=True)


def _place(
    file: IO[bytes], stack: ExitStack, at: int, packed_bytes: int | None, size: int
) -> tuple[IO[bytes], int]:
    """Return a file that holds an element unpacked, and where in it the element starts."""
    if packed_bytes is None:
        return file, at
    copy, inflater = scratch_file(stack, size), zlib.decompressobj()
    file.seek(at + 8)
    for done in range(0, packed_bytes, _PIECE_BYTES):
        piece = file.read(min(_PIECE_BYTES, packed_bytes - done))
        while inflated := inflater.decompress(piece, _PIECE_BYTES):
            if copy.tell() + copy.write(inflated) > size + 8:
                raise ValueError("an element is longer than it says")
            piece = inflater.unconsumed_tail
    if not inflater.eof:
        raise ValueError("an element ends early")
    copy.flush()
    return copy, 0
