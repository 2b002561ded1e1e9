"""The data symbols that a `receive` request carries after its pilots."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from hil_receiver.adc import Adc
from hil_receiver.estimators.detection.data import MAX_STREAMS, DataLevels
from hil_receiver.modulation import modulation_named
from hil_receiver.service.sections import LevelsForm, split
from hil_receiver.service.wire import check_keys, read_flag
from hil_receiver.support.checks import whole_number
from hil_receiver.support.errors import InputError

MAX_SYMBOLS = 2**19  # streams × samples: a reply takes up to 96 bytes for each
_KEYS = (
    *("samples", "modulation", "bits", "step", "phases", "mask", "thresholds"),
    *("block_length", "ofdm", "beams"),
)
_PASSES_A_STREAM = 25  # the cost of a measurement of data, in passes of an estimator


class DataHeader(NamedTuple):
    """All but the values of the data. `beams` counts them; with none, each antenna has a stream."""

    levels: LevelsForm
    num_tx: int
    modulation: str
    adc: Adc
    block_length: int
    ofdm: bool
    beams: int

    @classmethod
    def of(cls, data: DataLevels, num_tx: int) -> Self:
        beams = 0 if data.beams is None else data.beams.shape[1]
        blocks = data.block_length, data.ofdm
        return cls(
            LevelsForm.of(data), num_tx, data.modulation, data.adc, *blocks, beams
        )._bounded()

    @classmethod
    def from_json(cls, fields: Any, num_rx: int, num_tx: int) -> Self:
        check_keys("data", fields, _KEYS, required=("samples",))
        samples = whole_number("the data's samples", fields["samples"], 1, MAX_SYMBOLS)
        levels = LevelsForm.from_json(fields, (num_rx, samples))
        if levels.bits > 1 and "step" not in fields:
            raise InputError(f'data of {levels.bits} bits needs its own "step".')
        return cls(
            levels,
            num_tx,
            modulation_named(str(fields.get("modulation", "qpsk"))[:80]).name,
            Adc(levels.bits, fields.get("step", 1.0)),
            whole_number(
                "the data's block_length", fields.get("block_length", samples), 1, samples
            ),
            read_flag(fields, "ofdm"),
            whole_number("the number of beams", fields.get("beams", 0), 0, MAX_STREAMS),
        )._bounded()

    def to_json(self) -> dict[str, Any]:
        names = ("modulation", "block_length", "ofdm", "beams")
        own = {"samples": self.levels.shape[1], "step": self.adc.step}
        return own | self.levels.to_json() | {name: getattr(self, name) for name in names}

    @property
    def streams(self) -> int:
        return self.beams or self.num_tx

    @property
    def measurements(self) -> int:
        return self.levels.shape[0] * self.levels.shape[1]

    @property
    def work(self) -> int:
        """Measurements × passes, as the service's limits count them."""
        return self.measurements * _PASSES_A_STREAM * max(self.streams, 4)

    @property
    def reply_bytes(self) -> int:
        """Of the two detections: each symbol's soft value and soft bits."""
        each = 16 + 8 * modulation_named(self.modulation).bits_per_symbol
        return 2 * each * self.streams * self.levels.shape[1]

    @property
    def lengths(self) -> dict[str, int]:
        return self.levels.lengths(1) | {"beams": 16 * self.num_tx * self.beams}

    def write(self, data: DataLevels) -> list[bytes]:
        beams = b"" if data.beams is None else data.beams.astype("<c16").tobytes()
        return [*self.levels.write([data]), beams]

    def read(self, payload: memoryview | NDArray[np.uint8]) -> DataLevels:
        sections = split(payload, self.lengths)
        (levels,), others = self.levels.read(sections, 1)
        options = {name: values[0] for name, values in others.items()}
        if self.beams:
            options["beams"] = sections["beams"].view("<c16").reshape(self.num_tx, self.beams)
        options |= {"adc": self.adc, "block_length": self.block_length, "ofdm": self.ofdm}
        return DataLevels.checked(levels, self.modulation, **options)

    def _bounded(self) -> Self:
        if (symbols := self.streams * self.levels.shape[1]) > MAX_SYMBOLS:
            raise InputError(
                f"{symbols:,} data symbols, over all streams, is past the service's limit of "
                f"{MAX_SYMBOLS:,}. Send fewer, or call receive() in your own process."
            )
        return self
