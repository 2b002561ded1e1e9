"""NumPy's .npy and .npz, with sizes checked first and no unpickling."""

import functools
import math
import shutil
import struct
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from hil_receiver.readers.mapping import mapped, scratch_file
from hil_receiver.readers.variables import Variable, part_fields
from hil_receiver.support.errors import InputError

_ZIP_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and of the extra field
_CHECKED_BYTES = 2**26  # a member up to this size is copied out, which verifies its checksum

_Place = Callable[[], tuple[IO[bytes], int]]  # a file, and where the .npy starts in it


def npy_variables(path: Path, stack: ExitStack) -> dict[str, Variable]:
    file = stack.enter_context(path.open("rb"))
    variable = _describe(file, path.stat().st_size, lambda: (file, 0))
    if variable is None:
        raise InputError(
            "it holds Python objects or text, which are never loaded. "
            "Save a numeric array: numpy.save(path, numpy.stack(matrices))."
        )
    return {"H": replace(variable, anonymous=True)}


def npz_variables(path: Path, stack: ExitStack) -> dict[str, Variable]:
    file = stack.enter_context(path.open("rb"))
    archive = stack.enter_context(zipfile.ZipFile(file))
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise InputError(
            "it is a zip archive with no NumPy array in it, which is unsupported. Unpack it; "
            "save a workbook as CSV, or a PyTorch tensor with numpy.save."
        )

    @functools.cache
    def place(member: zipfile.ZipInfo) -> tuple[IO[bytes], int]:
        if member.compress_type == zipfile.ZIP_STORED and member.file_size > _CHECKED_BYTES:
            file.seek(member.header_offset)
            lengths = _ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))
            return file, file.tell() + sum(lengths)
        copy = scratch_file(stack, member.file_size)
        with archive.open(member) as packed:
            shutil.copyfileobj(packed, copy)
        copy.flush()
        return copy, 0

    found = {}
    for member in members:
        with archive.open(member) as packed:
            variable = _describe(packed, member.file_size, functools.partial(place, member))
        if variable is not None:
            found[member.filename.removesuffix(".npy")] = variable
    return found


def _describe(file: IO[bytes], size: int, place: _Place) -> Variable | None:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, fortran, dtype = header(file)
    start = file.tell()
    paired = part_fields(dtype.names) is not None and not dtype.hasobject
    if dtype.kind not in "biufc" and not paired:
        return None

    def view() -> Any:
        needed = math.prod(shape) * dtype.itemsize
        if needed > size - start:
            raise InputError(
                f"it is truncated: shape {list(shape)} needs {needed:,} bytes, and "
                f"{size - start:,} are there. Copy or save it again."
            )
        holder, offset = place()
        return mapped(holder, offset + start, dtype, shape, fortran)

    return Variable(shape, view, paired or dtype.kind == "c")
