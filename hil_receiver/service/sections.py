"""Levels with their phases, masks and thresholds in a payload. Pilots and data go the same way."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from hil_receiver.adc import MAX_BITS
from hil_receiver.estimators.detection.data import DataLevels
from hil_receiver.observation import Observation
from hil_receiver.service.wire import read_flag
from hil_receiver.support.checks import whole_number
from hil_receiver.support.errors import InputError

Sections = Mapping[str, NDArray[np.uint8]]
_THRESHOLDS = (None, "antenna", "sample")  # by the number of their axes
# The four complex samples in each byte: bit 2k is I and bit 2k + 1 is Q of sample k, 1 for +.
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
_SAMPLES = (2 * _BITS.astype(np.float32) - 1).view(np.complex64)


class LevelsForm(NamedTuple):
    """The shape of a frame's levels, and which sections come with them."""

    shape: tuple[int, ...]
    bits: int
    phases: bool
    mask: bool
    thresholds: str | None

    @classmethod
    def of(cls, frame: Observation | DataLevels) -> Self:
        has = frame.phases is not None, frame.mask is not None
        thresholds = None if frame.thresholds is None else _THRESHOLDS[frame.thresholds.ndim]
        return cls(frame.levels.shape, frame.adc.bits, *has, thresholds)

    @classmethod
    def from_json(cls, fields: dict[str, Any], shape: tuple[int, int]) -> Self:
        bits = whole_number("bits", fields.get("bits", 1), 1, MAX_BITS)
        if (thresholds := fields.get("thresholds")) not in _THRESHOLDS:
            raise InputError('"thresholds" is "antenna" or "sample"; the values go in the payload.')
        return cls(shape, bits, read_flag(fields, "phases"), read_flag(fields, "mask"), thresholds)

    def to_json(self) -> dict[str, Any]:
        """Return the header's keys. Those that version 1 lacks appear only where they are used."""
        fields: dict[str, Any] = {"phases": self.phases, "mask": self.mask}
        if self.bits > 1:
            fields["bits"] = self.bits
        if self.thresholds:
            fields["thresholds"] = self.thresholds
        return fields

    def lengths(self, count: int) -> dict[str, int]:
        """Return the bytes in each section, for `count` frames."""
        size = self.shape[0] * self.shape[1]
        thresholds = {None: 0, "antenna": self.shape[0], "sample": size}[self.thresholds]
        each = {"signs": -(-size // 4)} if self.bits == 1 else {"levels": 2 * size}
        each |= {"phases": 4 * size * self.phases, "masks": -(-size // 8) * self.mask}
        each["thresholds"] = 8 * thresholds
        return {name: count * length for name, length in each.items()}

    def write(self, frames: Sequence[Observation | DataLevels]) -> list[bytes]:
        if self.bits == 1:
            parts = [_packed(frame.levels.view(np.float32) > 0) for frame in frames]
        else:
            parts = [frame.levels.view(np.float32).astype(np.int8).tobytes() for frame in frames]
        parts += [f.phases.astype("<f4").tobytes() for f in frames if f.phases is not None]
        parts += [_packed(frame.mask) for frame in frames if frame.mask is not None]
        parts += [f.thresholds.astype("<c8").tobytes() for f in frames if f.thresholds is not None]
        return parts

    def read(self, sections: Sections, count: int) -> tuple[list[Any], dict[str, Any]]:
        """Return each frame's levels, and by name whatever else each frame has. None is checked."""
        shape, size = self.shape, self.shape[0] * self.shape[1]
        if self.bits == 1:
            values = _SAMPLES.take(sections["signs"], axis=0)
        else:
            values = sections["levels"].view(np.int8).astype(np.float32).view(np.complex64)
        others: dict[str, Any] = {}
        if self.phases:
            others["phases"] = sections["phases"].view("<f4").reshape(count, *shape)
        if self.mask:
            packed = sections["masks"].reshape(count, -1)
            bits = np.unpackbits(packed, axis=1, count=size, bitorder="little")
            others["mask"] = bits.reshape(count, *shape)
        if self.thresholds:
            axes = shape[: _THRESHOLDS.index(self.thresholds)]
            others["thresholds"] = sections["thresholds"].view("<c8").reshape(count, *axes)
        return [frame[:size].reshape(shape) for frame in values.reshape(count, -1)], others


def split(payload: memoryview | NDArray[np.uint8], lengths: Mapping[str, int]) -> Sections:
    """Return the bytes of each section that is not empty."""
    data = np.frombuffer(payload, np.uint8)
    parts = zip(lengths.items(), itertools.accumulate(lengths.values()), strict=True)
    return {name: data[end - size : end] for (name, size), end in parts if size}


def _packed(bits: Any) -> bytes:
    return np.packbits(bits, bitorder="little").tobytes()
