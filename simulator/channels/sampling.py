"""From the taps, paths or subcarriers that a file holds to the taps of a run."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.readers.axes import axis_named
from hil_receiver.readers.variables import Scale
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.errors import InputError
from simulator.channels import taps
from simulator.channels.axis_order import AxisOrder
from simulator.channels.companions import Companions
from simulator.channels.paths import delays_in_seconds, from_paths, tap_spacing
from simulator.channels.request import ChannelRequest
from simulator.channels.spectra import fibres, unused_subcarriers
from simulator.channels.subcarriers import from_subcarriers


def kind_of(
    order: AxisOrder, scale: Scale | None, request: ChannelRequest, beside: Companions
) -> str:
    """Return "subcarrier", "path" or "tap". Delays on an even grid are those of taps."""
    if order.size("subcarrier")[0] > 1:
        return "subcarrier"
    named = request.hints.axes or ()
    if scale is None or "path" in named or beside.names_paths or len(order.axes) > 5:
        return "path" if "path" in order.axes else "tap"
    if ("tap" in named and not beside.insisted) or _numbers_taps(scale):
        return "tap"
    step, seconds = tap_spacing(scale), delays_in_seconds(scale)
    if step is None:
        return "path"
    if request.bandwidth_hz is None or seconds is None:
        return "tap"
    step_s = step * float(seconds.max() / scale.values.max())
    return "tap" if abs(step_s * request.bandwidth_hz - 1) < 1e-3 else "path"


def _numbers_taps(scale: Scale) -> bool:
    """A column named `tap` or `lag` counts them, and may skip the empty ones."""
    counts = axis_named(scale.label) == "tap" and not re.search("(?i)delay|tau", scale.label)
    return counts and not np.any(scale.values % 1)


def as_taps(
    channels: NDArray[Any],
    kind: str,
    scale: Scale | None,
    request: ChannelRequest,
    notes: list[str],
) -> ComplexArray:
    """Return [count, tap, rx, tx], where the second axis of `channels` is of this `kind`."""
    hints, stored = request.hints, channels.shape[1]
    if hints.subcarrier is not None:
        if kind != "subcarrier" and stored > 1:
            raise InputError(f"its channels have {kind}s, not subcarriers. Leave --subcarrier out.")
        if hints.subcarrier >= stored:
            raise InputError(
                f"it has no subcarrier {hints.subcarrier}: it has {stored}, counted from "
                "0. Choose another, or name the subcarriers' axis with --channel-axes."
            )
        if unused_subcarriers(fibres(channels, 1))[hints.subcarrier]:
            notes.append(f"subcarrier {hints.subcarrier} looks unused; choose another")
        channels, kind, scale = channels[:, hints.subcarrier, None], "tap", None
    if kind == "subcarrier":
        channels = from_subcarriers(channels, scale, hints.num_taps, request.bandwidth_hz, notes)
        check_finite(channels)
        return channels
    if kind == "path" and scale is not None:  # tools pad with NaN where a channel has fewer paths
        channels = np.where(np.isnan(channels) & np.isnan(scale.values), 0, channels)
    check_finite(channels)
    if kind == "path":
        return from_paths(channels, scale, hints.num_taps, request.bandwidth_hz, notes)
    if request.bandwidth_hz is not None and scale is None:
        notes.append("--bandwidth-hz has no effect on channels that are already sampled")
    if scale is not None and _numbers_taps(scale):
        channels = taps.at_numbers(channels, scale.values[0, :, 0, 0])
    return taps.from_taps(channels, hints.num_taps, notes)


def check_finite(channels: NDArray[Any]) -> None:
    finite = np.isfinite(channels)
    if not finite.all():
        index, _, row, column = np.unravel_index(finite.argmin(), finite.shape)
        raise InputError(
            f"channel {index} of {len(channels)} has NaN, infinity or an empty cell at "
            f"[{row}, {column}], counting from 0. Mend or remove that channel."
        )
