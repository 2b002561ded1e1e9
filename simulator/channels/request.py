"""The checked arguments of `open_channels` and `load_channels`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from hil_receiver.antennas import AntennaArray, fixed_size
from hil_receiver.readers.axes import parse_axes
from hil_receiver.support.checks import MAX_TAPS, check_size, real_number, whole_number
from hil_receiver.support.errors import InputError
from simulator.channels.layouts import AXIS_NAMES, Hints
from simulator.channels.models import DEFAULT_ANTENNAS

ArraySpec = AntennaArray | str | os.PathLike[str] | None
_COUNTING_AXES = {None: None, 0: 0, "first": 0, -1: -1, 2: -1, "last": -1}


@dataclass(frozen=True)
class Request:
    hints: Hints
    variable: str | None
    rx_array: ArraySpec
    tx_array: ArraySpec
    bandwidth_hz: float | None

    @classmethod
    def checked(
        cls,
        size: tuple[int | None, int | None],
        arrays: tuple[ArraySpec, ArraySpec],
        axis: int | str | None,
        axes: str | Sequence[str] | None,
        variable: str | None,
        subcarrier: int | None,
        num_taps: int | None,
        bandwidth_hz: float | None,
    ) -> "Request":
        if axis not in tuple(_COUNTING_AXES):
            raise InputError(f"axis must be 0 (first) or -1 (last), not {axis!r}.")
        if axis is not None and axes is not None:
            raise InputError("--channel-axes names every axis, so leave --channel-axis out.")
        check_size(1 if size[0] is None else size[0], 1 if size[1] is None else size[1], 1)
        if num_taps is not None:
            num_taps = whole_number("the number of taps", num_taps, 1, MAX_TAPS)
        if subcarrier is not None:
            subcarrier = whole_number("the subcarrier", subcarrier, 0, 2**31)
        if bandwidth_hz is not None:
            bandwidth_hz = real_number("the bandwidth in Hz", bandwidth_hz, 1e3, 1e11)
        names = None if axes is None else parse_axes(axes, AXIS_NAMES)
        num_rx, num_tx = map(fixed_size, arrays, size)
        hints = Hints(num_rx, num_tx, num_taps, _COUNTING_AXES[axis], names, subcarrier)
        return cls(hints, variable, *arrays, bandwidth_hz)

    def arrays(self, shape: tuple[int, ...] | None = None) -> tuple[AntennaArray, AntennaArray]:
        """Return the arrays for channels of this shape, or else of the size asked for, or 16."""
        num_rx, num_tx = (self.hints.num_rx, self.hints.num_tx) if shape is None else shape[-2:]
        return (
            AntennaArray.parse(self.rx_array or "linear", num_rx or DEFAULT_ANTENNAS),
            AntennaArray.parse(self.tx_array or "linear", num_tx or DEFAULT_ANTENNAS),
        )
