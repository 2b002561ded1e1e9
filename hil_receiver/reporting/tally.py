"""Pools frames' records into the figures of a run, in constant memory."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, Self

from hil_receiver.metrics import decibels
from hil_receiver.pipeline.outcome import ESTIMATED
from hil_receiver.reporting.bit_errors import BitErrors

Record = Mapping[str, Any]

TRUTH, REFERENCE, PREDICTED = "nmse_db", "nmse_vs_reference_db", "predicted_nmse_db"
YARDSTICKS = (TRUTH, REFERENCE, PREDICTED)
FLOOR = "reference_floor_db"
_RATIOS = (*YARDSTICKS, FLOOR)
_PLAIN = (
    *("seconds", "iterations", "duality_gap", "log_likelihood", "noise_std"),
    *("snr_db", "level_dbfs", "carrier_offset_hz", "clock_offset_ppm"),
)
_PREDICTION_SLACK = 10 ** (1 / 10)


class Tally:
    """Running totals over frames' records.

    flags  how many frames were "clipped", "unscored" or "misfit" (the stated arrays did not fit
           the bits), or had "ambiguous" paths
    """

    def __init__(self) -> None:
        self.statuses: Counter[str] = Counter()
        self.flags: Counter[str] = Counter()
        self.counts: Counter[str] = Counter()
        self.bit_errors = BitErrors()
        self.multibit_steps: dict[str, None] = {}
        self.reference_bits: int | None = None
        self._sums: defaultdict[str, float] = defaultdict(float)

    @classmethod
    def of(cls, records: Iterable[Record]) -> Self:
        tally = cls()
        for record in records:
            tally.add(record)
        return tally

    def add(self, record: Record) -> None:
        get, sums, counts, flags = record.get, self._sums, self.counts, self.flags
        self.statuses[record["status"]] += 1
        for name in _RATIOS:
            if (value := get(name)) is not None:
                sums[name] += 10 ** (min(value, 300) / 10)
                counts[name] += 1
        for name in _PLAIN:
            if (value := get(name)) is not None:
                sums[name] += value
                counts[name] += 1
        for step in record["multibit_steps"]:
            self.multibit_steps[str(step)] = None
        if get("clipped"):
            flags["clipped"] += 1
        if get("unscored"):
            flags["unscored"] += 1
        if get("geometry_fits") is False:
            flags["misfit"] += 1
        if paths := record["paths"]:
            sums["paths"] += len(paths)
            counts["paths"] += 1
            flags["ambiguous"] += any(path.get("ambiguous") for path in paths)
        if (bits := get("payload_bits")) and (errors := get("bit_errors")) is not None:
            self.bit_errors.add(errors, bits)
        self.reference_bits = get("reference_bits") or self.reference_bits

    def mean(self, name: str) -> float | None:
        """Average over the frames that have a value. NMSE is averaged as a ratio, then put in dB.

        A method withholds its prediction where it does worst, so those that remain flatter it.
        They are pooled only if the other frames could not add 1 dB, even at an NMSE of one.
        """
        count, total = self.counts[name], self._sums.get(name, 0.0)
        if not count:
            return None
        if name == PREDICTED:
            estimates = max(self.statuses[ESTIMATED], count)
            if (total + estimates - count) / estimates > _PREDICTION_SLACK * total / count:
                return None
        return decibels(total / count) if name in _RATIOS else total / count
