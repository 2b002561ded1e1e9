"""Arrays that stay on disk and are read a slice at a time, so that memory stays constant."""

import io
import shutil
import tempfile
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.readers.variables import Sliced, from_records
from hil_receiver.support.errors import InputError

_HELD_BYTES = 2**22  # less than this is unpacked in memory


def scratch_file(stack: ExitStack, size: int) -> IO[bytes]:
    """Return a place to unpack `size` bytes into, which lasts as long as `stack`."""
    if size <= _HELD_BYTES:
        return io.BytesIO()
    folder = tempfile.gettempdir()
    if size > shutil.disk_usage(folder).free // 2:
        raise InputError(
            f"it unpacks to {size / 2**30:,.1f} GiB, which is over half of the free space in "
            f"{folder}. Save it without compression, or set TMPDIR."
        )
    return stack.enter_context(tempfile.TemporaryFile())


def mapped(
    file: IO[bytes], offset: int, dtype: np.dtype[Any], shape: tuple[int, ...], fortran: bool
) -> Sliced:
    """Return the array whose values start at byte `offset` of an open file."""
    order: Any = "F" if fortran else "C"

    def fetch(index: tuple[slice, ...]) -> NDArray[Any]:
        if 0 in shape:
            whole = np.zeros(shape, dtype)
        elif isinstance(file, io.BytesIO):
            whole = np.ndarray(shape, dtype, file.getvalue(), offset, order=order)
        else:  # mapped anew for each slice, so that a long capture's pages do not pile up
            whole = np.memmap(file, dtype, "r", offset, shape, order)
        return from_records(np.array(whole[index]))

    return Sliced(fetch)
