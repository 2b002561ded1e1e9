"""Channels from other tools' files and from arrays, with an account of how they were read."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.readers.array_files import Variables, choose_variable, describe, open_arrays
from hil_receiver.readers.variables import Variable, check_entries, stack_of
from hil_receiver.recording.matlab import VERSION_VARIABLE
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.checks import check_size
from hil_receiver.support.errors import InputError
from simulator.channels import ray_lists, taps
from simulator.channels.layouts import Hints, Layout, find_layout, usual_axes
from simulator.channels.request import ArraySpec, Request

_log = logging.getLogger(__name__)
_USUAL_NAMES = ("H", "DirPDPInfo")


@dataclass(frozen=True, eq=False)
class Reading:
    """Channels as stored, what they were read from, and what was assumed or left out."""

    channels: ComplexArray
    how: str
    notes: list[str]


def load_channels(
    path: str | os.PathLike[str],
    *,
    axis: int | str | None = None,
    variable: str | None = None,
    num_rx: int | None = None,
    num_tx: int | None = None,
    axes: str | Sequence[str] | None = None,
    subcarrier: int | None = None,
    rx_array: ArraySpec = None,
    tx_array: ArraySpec = None,
    num_taps: int | None = None,
    bandwidth_hz: float | None = None,
) -> ComplexArray:
    """Return a file's channels as stored: [count, num_rx, num_tx], or [count, num_taps, …].

    Reads .npy, .npz, .mat, HDF5, NYUSIM's CIR_MIMO and DirPDPInfo, and text. Each guess is logged
    as a warning. The arguments are those of `open_channels`.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load_channels needs a file's path, not {type(path).__name__}.")
    size, arrays = (num_rx, num_tx), (rx_array, tx_array)
    request = Request.checked(
        size, arrays, axis, axes, variable, subcarrier, num_taps, bandwidth_hz
    )
    reading = read_file(Path(path), request)
    for note in reading.notes:
        _log.warning("%s: %s.", Path(path).name, note)
    return reading.channels


def read_file(path: Path, request: Request) -> Reading:
    with open_arrays(path) as variables, np.errstate(all="ignore"):
        name, chosen = _choose(variables, request.variable)
        values, hints = chosen.read(), request.hints
        if hints.axes is None and ray_lists.is_ray_list(name, values):
            return _from_rays(values, request)
        ours = VERSION_VARIABLE in variables or (name == "H_hat" and not chosen.column_major)
        if ours and hints.axis is None:
            chosen = replace(chosen, axes=usual_axes(values.ndim, chosen.column_major))
        return _from_values(
            describe(path, {**variables, name: chosen}, name), chosen, values, request
        )


def read_array(array: Any, request: Request) -> Reading:
    """Nothing is guessed here: the axes are the documented ones unless the caller names others."""
    try:
        values = np.array(array)
    except (ValueError, TypeError, RuntimeError):
        values = np.array(None)
    if values.dtype.kind not in "iufc":
        raise InputError(
            "channels must be a model's name, a file's path, or numbers of one shape, "
            f"not {array!r:.60}."
        )
    hints = request.hints
    axes = hints.axes or usual_axes(values.ndim, hints.axis == -1)
    if axes is None:
        raise InputError(
            f"channels of shape {list(values.shape)} must be [rx, tx], [count, rx, tx] or "
            "[count, tap, rx, tx]. Reshape them, or name their axes with axes=."
        )
    if hints.axes is None and values.ndim == 3 and 1 != hints.num_taps == len(values):
        axes = None  # one channel's taps, or flat channels: find_layout asks
    try:
        check_entries(values.shape)
        request = replace(request, hints=replace(hints, axes=axes))
        return _from_values(f"an array {list(values.shape)}", Variable.of(values), values, request)
    except InputError as error:
        raise InputError(f"the array of channels: {error}") from None


def _choose(variables: Variables, wanted: str | None) -> tuple[str, Variable]:
    runs = sorted((name for name in variables if name.endswith("H_ensemble")), key=_naturally)
    if wanted is None and runs and not set(_USUAL_NAMES) & set(variables):  # NYUSIM's CIR_MIMO
        parts = [variables[name] for name in runs]
        return "H_ensemble", stack_of(parts) if len(parts) > 1 else parts[0]
    return choose_variable(variables, wanted, _USUAL_NAMES, "--channel-variable")


def _naturally(name: str) -> list[Any]:
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _from_rays(table: NDArray[Any], request: Request) -> Reading:
    hints, notes = request.hints, list[str]()
    if hints.subcarrier is not None:
        raise InputError("it is a list of rays, and has no subcarriers. Leave --subcarrier out.")
    rx, tx = request.arrays()
    channels = ray_lists.channels_from_rays(
        table, rx, tx, hints.num_taps or 1, request.bandwidth_hz, notes
    )
    _check_finite(channels)
    arrays = " and ".join(dict.fromkeys([rx.describe(), tx.describe()]))
    return Reading(_finished(channels), f"NYUSIM's rays, summed on the arrays ({arrays})", notes)


def _from_values(what: str, variable: Variable, values: NDArray[Any], request: Request) -> Reading:
    if not values.size:
        raise InputError(f"it holds no channel (shape {list(values.shape)}). Save it again.")
    hints = request.hints
    layout = find_layout(variable, values, hints)
    _check_fit(layout, hints)
    notes = [*variable.notes, *layout.notes]
    arranged = layout.apply(values)
    if not np.any(arranged.imag):
        notes.append(
            "its channels have no imaginary part. If it holds real and imaginary parts apart, "
            "name that axis `part` with --channel-axes"
        )
    if request.bandwidth_hz is not None:
        notes.append("--bandwidth-hz has no effect on channels that are already sampled")
    how = f"{what} read as {','.join(layout.axes)}"
    return Reading(_finished(_as_taps(arranged, hints, notes)), how, notes)


def _check_fit(layout: Layout, hints: Hints) -> None:
    rows, columns = layout.size("rx", "tx")
    check_size(rows, columns, 1)
    if not layout.fits(hints):
        raise InputError(
            f"its channels are {rows}×{columns}, but {hints.num_rx or rows}×"
            f"{hints.num_tx or columns} are needed. Use another file, leave the size to the file, "
            "or name its axes with --channel-axes."
        )


def _as_taps(arranged: NDArray[Any], hints: Hints, notes: list[str]) -> ComplexArray:
    """From [count, tap, subcarrier, rx, tx] to [count, tap, rx, tx]."""
    _, num_taps, num_subcarriers, _, _ = arranged.shape
    if num_taps > 1 and (num_subcarriers > 1 or hints.subcarrier is not None):
        raise InputError("channels have taps or subcarriers, not both. Leave one of them out.")
    channels = arranged.reshape(len(arranged), -1, *arranged.shape[-2:])
    if hints.subcarrier is not None:
        if hints.subcarrier >= num_subcarriers:
            raise InputError(
                f"it has no subcarrier {hints.subcarrier}: it has {num_subcarriers}, counted from "
                "0. Choose another, or name the subcarriers' axis with --channel-axes."
            )
        channels = channels[:, hints.subcarrier, None]
    _check_finite(channels)
    convert = taps.from_subcarriers if channels.shape[1] > num_taps else taps.from_taps
    return convert(channels, hints.num_taps, notes)


def _check_finite(channels: NDArray[Any]) -> None:
    finite = np.isfinite(channels)
    if not finite.all():
        index, _, row, column = np.unravel_index(finite.argmin(), finite.shape)
        raise InputError(
            f"channel {index} of {len(channels)} has NaN, infinity or an empty cell at "
            f"[{row}, {column}], counting from 0. Mend or remove that channel."
        )


def _finished(channels: NDArray[Any]) -> ComplexArray:
    _, num_taps, rows, columns = channels.shape
    check_size(rows, columns, 1, num_taps)
    dtype = np.result_type(channels.dtype.newbyteorder("="), np.complex64)
    return np.ascontiguousarray(channels[:, 0] if num_taps == 1 else channels, dtype)
