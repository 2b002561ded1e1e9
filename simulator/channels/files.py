"""Channels from other tools' files: pick the reader, the variable and the stacking axis."""

import logging
import math
import os
import re
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.arrays import ComplexArray
from hil_receiver.checks import MAX_ANTENNAS, check_size
from hil_receiver.errors import HilError, InputError, unknown_name
from hil_receiver.recording.matlab import VERSION_VARIABLE
from simulator.channels import matlab_files, numpy_files, ray_lists, text_files
from simulator.channels.models import DEFAULT_ANTENNAS
from simulator.channels.variables import Variable, check_entries

_log = logging.getLogger(__name__)
_Reader = Callable[[Path, ExitStack], dict[str, Variable]]
_Size = tuple[int | None, int | None]
_MATLAB_READERS = (matlab_files.classic_variables, matlab_files.hdf5_variables)
_AXIS_OPTION = "Pass --channel-axis first or last (in Python, axis=0 or axis=-1)."


def load_channels(
    path: str | os.PathLike[str],
    *,
    axis: int | None = None,
    variable: str | None = None,
    num_rx: int | None = None,
    num_tx: int | None = None,
) -> ComplexArray:
    """Return a file's channels as stored, complex [count, num_rx, num_tx].

    Reads .npy, .npz, .mat, NYUSIM's CIR_MIMO and DirPDPInfo, and text matrices.

    axis            0 or -1: the axis that counts channels, where the shape leaves it open
    variable        which array to read, where the file holds several
    num_rx, num_tx  the size expected; a ray list is summed on arrays of this size, or on 16×16
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load_channels needs a file's path, not {type(path).__name__}.")
    if axis not in (None, 0, -1, 2):
        raise InputError(f"axis must be 0 (first) or -1 (last), not {axis!r}.")
    check_size(1 if num_rx is None else num_rx, 1 if num_tx is None else num_tx, 1)
    path = Path(path)
    try:
        with ExitStack() as stack:
            return _load(path, stack, axis, variable, (num_rx, num_tx))
    except InputError as error:
        message = str(error)
        raise InputError(message if str(path) in message else f"{path}: {message}") from None
    except HilError:
        raise
    except Exception as error:  # parsers raise all kinds of things on a damaged file
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
        raise InputError(
            f"{path} is damaged or cut short ({error!s:.120}). Copy or save it again."
        ) from error


def _load(
    path: Path, stack: ExitStack, axis: int | None, wanted: str | None, size: _Size
) -> ComplexArray:
    reader = _reader(path)
    variables = reader(path, stack)
    name, chosen = _choose(variables, wanted)
    check_entries(chosen.shape)
    values = chosen.read()
    if ray_lists.is_ray_list(name, values):
        num_rx, num_tx = (count or DEFAULT_ANTENNAS for count in size)
        return checked_channels(ray_lists.channels_from_rays(values, num_rx, num_tx), size)

    matlab = reader in _MATLAB_READERS
    if chosen.stack_axis is not None:
        axis = chosen.stack_axis
    elif axis is None and (VERSION_VARIABLE in variables or (name == "H_hat" and not matlab)):
        axis = -1 if matlab else 0  # one of this project's own files
    if values.ndim > 3:
        values = values.squeeze()
    if values.ndim == 2:
        rows = size[0] or len(values)
        stacked = reader is text_files.text_variables and len(values) % rows == 0
        values = values.reshape(-1, rows, values.shape[1]) if stacked else values[None]
    elif values.ndim != 3:
        raise InputError(
            f"{name} has shape {list(chosen.shape)}. Channels are one matrix [num_rx, num_tx] or a "
            "stack of them; from a wideband channel, save one subcarrier or tap."
        )
    elif (_infer_axis(values.shape, size, matlab) if axis is None else axis) != 0:
        values = np.moveaxis(values, -1, 0)
    return checked_channels(values, size)


def _reader(path: Path) -> _Reader:
    """Go by content: people rename files, and `save -ascii` writes text to a .mat."""
    with path.open("rb") as file:
        start = file.read(520)
    if not start:
        raise InputError("it is empty. Copy or save it again.")
    if start.startswith(b"\x93NUMPY"):
        return numpy_files.npy_variables
    if start.startswith(b"PK"):
        return numpy_files.npz_variables
    if start[512:516] == b"\x89HDF" or start.startswith((b"\x89HDF", b"MATLAB 7.3 MAT")):
        return matlab_files.hdf5_variables
    v4 = path.suffix.lower() == ".mat" and start[:4].count(0) >= 3
    if start[124:128] in (b"\0\1IM", b"\1\0MI") or v4:
        return matlab_files.classic_variables
    if path.suffix.lower() in (".npy", ".npz"):
        raise InputError("it is not a NumPy array file; pickles are never loaded. Use numpy.save.")
    return text_files.text_variables


def _choose(variables: dict[str, Variable], wanted: str | None) -> tuple[str, Variable]:
    if wanted is not None:
        if wanted not in variables:
            raise unknown_name("variable", wanted, variables)
        return wanted, variables[wanted]
    for name in ("H", "DirPDPInfo"):
        if name in variables:
            return name, variables[name]
    nyusim = sorted((name for name in variables if name.endswith("H_ensemble")), key=_naturally)
    if len(nyusim) > 1:
        return "H_ensemble", matlab_files.stack_of([variables[name] for name in nyusim])
    arrays = [name for name, v in variables.items() if len(v.shape) > 1 and math.prod(v.shape) > 1]
    matrices = [name for name in arrays if sum(n > 1 for n in variables[name].shape) > 1]
    candidates = nyusim or matrices or arrays or list(variables)
    if not candidates:
        raise InputError("it holds no numeric array. Save the channels as a variable named H.")
    if len(candidates) > 1:
        raise InputError(
            f"it holds several arrays: {', '.join(candidates[:12])}. "
            "Choose one with --channel-variable NAME (in Python, variable=)."
        )
    return candidates[0], variables[candidates[0]]


def _naturally(name: str) -> list[Any]:
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _infer_axis(shape: tuple[int, ...], size: _Size, matlab: bool) -> int:
    readings = {0: shape[1:], -1: shape[:2]}
    possible = [
        axis
        for axis, found in readings.items()
        if max(found) <= MAX_ANTENNAS and _fits(found, size)
    ]
    if len(possible) == 1:
        return possible[0]
    square = [axis for axis, (rows, columns) in readings.items() if rows == columns]
    if matlab and len(square) != 1:
        raise InputError(
            f"shape {list(shape)} does not show which axis counts channels. {_AXIS_OPTION}"
        )
    # In a NumPy file, [8, 8, 32] is likelier to be eight wide channels than a MATLAB stack.
    axis = square[0] if len(square) == 1 and (matlab or shape[2].bit_count() > 1) else 0
    if square == [0 if matlab else -1]:
        _log.warning(
            "shape %s is read as %d channels of %d×%d. If that is wrong: %s",
            *(list(shape), shape[axis], *readings[axis], _AXIS_OPTION),
        )
    return axis


def _fits(found: tuple[int, ...], size: _Size) -> bool:
    return all(wanted in (None, count) for wanted, count in zip(size, found, strict=True))


def checked_channels(channels: NDArray[Any], size: _Size) -> ComplexArray:
    if not channels.size:
        raise InputError(f"it holds no channel (shape {list(channels.shape)}). Save it again.")
    count, rows, columns = channels.shape
    check_size(rows, columns, 1)
    if not _fits((rows, columns), size):
        raise InputError(
            f"its channels are {rows}×{columns}, but {size[0] or rows}×{size[1] or columns} are "
            "needed. Use another file, or leave the size to the file."
        )
    bad = np.argwhere(~np.isfinite(channels))
    if len(bad):
        index, row, column = bad[0]
        raise InputError(
            f"channel {index} of {count} has NaN, infinity or an empty cell at [{row}, {column}], "
            "counting from 0. Mend or remove that channel."
        )
    return np.ascontiguousarray(
        channels, np.result_type(channels.dtype.newbyteorder("="), np.complex64)
    )
