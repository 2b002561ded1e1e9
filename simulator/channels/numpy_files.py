"""NumPy's .npy and .npz, with sizes checked first and no unpickling."""

import functools
import math
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.errors import InputError
from simulator.channels.variables import Variable

_Opener = Callable[[], IO[bytes]]


def npy_variables(path: Path, _stack: ExitStack) -> dict[str, Variable]:
    variable = _describe(lambda: path.open("rb"), path.stat().st_size)
    if variable is None:
        raise InputError(
            "it holds Python objects or text, which are never loaded. "
            "Save a numeric array: numpy.save(path, numpy.stack(channels))."
        )
    return {"H": variable}


def npz_variables(path: Path, stack: ExitStack) -> dict[str, Variable]:
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise InputError(
            "it is a zip archive with no NumPy array in it. Unpack it, or save a workbook as CSV."
        )
    found = {
        member.filename.removesuffix(".npy"): _describe(
            functools.partial(archive.open, member), member.file_size
        )
        for member in members
    }
    return {name: variable for name, variable in found.items() if variable is not None}


def _describe(opener: _Opener, size: int) -> Variable | None:
    formats = np.lib.format
    with opener() as file:
        old = formats.read_magic(file) == (1, 0)
        header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
        shape, _, dtype = header(file)
        present = size - file.tell()
    if dtype.kind not in "iufc":
        return None

    def read() -> NDArray[Any]:
        if math.prod(shape) * dtype.itemsize > present:
            raise InputError(
                f"it is truncated: shape {list(shape)} needs {math.prod(shape) * dtype.itemsize:,} "
                f"bytes, and {present:,} are there. Copy or save it again."
            )
        with opener() as file:
            return formats.read_array(file, allow_pickle=False)

    return Variable(shape, read)
