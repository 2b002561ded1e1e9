"""NumPy's .npy and .npz, with sizes checked first and no unpickling."""

import functools
import math
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from hil_receiver.readers.variables import (
    Sliced,
    Variable,
    check_entries,
    from_records,
    part_fields,
)
from hil_receiver.support.errors import InputError

_Opener = Callable[[], IO[bytes]]


def npy_variables(path: Path, _stack: ExitStack) -> dict[str, Variable]:
    variable = _describe(lambda: path.open("rb"), path.stat().st_size, path)
    if variable is None:
        raise InputError(
            "it holds Python objects or text, which are never loaded. "
            "Save a numeric array: numpy.save(path, numpy.stack(matrices))."
        )
    return {"H": variable}


def npz_variables(path: Path, stack: ExitStack) -> dict[str, Variable]:
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise InputError(
            "it is a zip archive with no NumPy array in it, which is unsupported. Unpack it; "
            "save a workbook as CSV, or a PyTorch tensor with numpy.save."
        )
    found = {
        member.filename.removesuffix(".npy"): _describe(
            functools.partial(archive.open, member), member.file_size, None
        )
        for member in members
    }
    return {name: variable for name, variable in found.items() if variable is not None}


def _describe(opener: _Opener, size: int, mappable: Path | None) -> Variable | None:
    formats = np.lib.format
    with opener() as file:
        old = formats.read_magic(file) == (1, 0)
        header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
        shape, _, dtype = header(file)
        present = size - file.tell()
    paired = part_fields(dtype.names) is not None and not dtype.hasobject
    if dtype.kind not in "biufc" and not paired:
        return None

    def view() -> Any:
        if math.prod(shape) * dtype.itemsize > present:
            raise InputError(
                f"it is truncated: shape {list(shape)} needs {math.prod(shape) * dtype.itemsize:,} "
                f"bytes, and {present:,} are there. Copy or save it again."
            )
        if mappable is not None and 0 not in shape:
            # Mapped anew for each slice, so that a long capture's pages do not pile up.
            return Sliced(lambda index: from_records(np.load(mappable, mmap_mode="r")[index]))
        check_entries(shape)
        with opener() as file:
            return from_records(formats.read_array(file, allow_pickle=False))

    return Variable(shape, view, paired or dtype.kind == "c")
