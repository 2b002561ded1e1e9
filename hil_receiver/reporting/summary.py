"""The words and averages that the terminal, the report and the live page share."""

import math
from collections import Counter, defaultdict
from typing import Any

from hil_receiver.metrics import decibels
from hil_receiver.run.info import RunInfo
from hil_receiver.run.outcome import DROPPED, ESTIMATED, NO_LOCK

YARDSTICKS = {
    "nmse_db": "against the true channel",
    "nmse_vs_reference_db": "against the 12-bit least-squares reference",
    "predicted_nmse_db": "as the method itself predicts",
}
_MEANS = (
    *("seconds", "iterations", "duality_gap", "noise_std"),
    *("snr_db", "level_dbfs", "carrier_offset_hz", "clock_offset_ppm"),
)
_TRAININGS = {"zc": "Zadoff-Chu", "dft": "DFT"}


class Tally:
    """Running totals over frames' records, in constant memory."""

    def __init__(self) -> None:
        self.statuses: Counter[str] = Counter()
        self.clipped = 0
        self.multibit_steps: dict[str, None] = {}
        self._sums: defaultdict[str, float] = defaultdict(float)
        self._counts: Counter[str] = Counter()

    def add(self, record: dict[str, Any]) -> None:
        self.statuses[record["status"]] += 1
        self.clipped += bool(record.get("clipped"))
        self.multibit_steps.update(dict.fromkeys(map(str, record["multibit_steps"])))
        for name in (*YARDSTICKS, *_MEANS):
            if (value := record.get(name)) is not None:
                self._sums[name] += 10 ** (min(value, 300) / 10) if name in YARDSTICKS else value
                self._counts[name] += 1

    def mean(self, name: str) -> float | None:
        """NMSE is averaged as a ratio, and then put in dB."""
        if not self._counts[name]:
            return None
        mean = self._sums[name] / self._counts[name]
        return decibels(mean) if name in YARDSTICKS else mean


def setup_rows(info: RunInfo) -> list[tuple[str, str]]:
    """Return (label, text) for what was asked."""
    training, (num_rx, num_tx) = info.training, info.shape
    channel = ", ".join(str(part) for part in (info.bench.get("channel"), info.channels) if part)
    rows = [
        ("source", info.name),
        ("channel", f"{num_rx}×{num_tx}" + (f", {channel}" if channel else "")),
        ("pilots", f"{training.num_pilots}, {_TRAININGS[training.kind]}"),
        ("method", str(info.settings.method)),
    ]
    radio = info.bench.get("radio")
    if isinstance(radio, dict) and radio.get("model"):
        calibrated = ", calibrated" if info.bench.get("calibration") else ""
        rows.insert(1, ("radio", f"{radio['model']}{calibrated}"))
    if info.snr_db is not None:
        rows.append(("SNR", f"{info.snr_db:g} dB as 1/σ² (3 dB above the SNR at one antenna)"))
    return rows + [("note", note) for note in info.notes]


def result_rows(info: RunInfo, tally: Tally) -> list[tuple[str, str]]:
    """Return (label, text) for what was measured."""
    counts = tally.statuses
    troubles = {
        "without lock": counts[NO_LOCK],
        "dropped": counts[DROPPED],
        "clipped": tally.clipped,
    }
    frames = [f"{counts[ESTIMATED]} of {counts.total()} estimated"]
    rows = [("frames", ", ".join(frames + [f"{n} {what}" for what, n in troubles.items() if n]))]
    rows += [
        ("NMSE", f"{mean:.2f} dB {yardstick}")
        for name, yardstick in YARDSTICKS.items()
        if (mean := tally.mean(name)) is not None
    ]
    if info.noise_std == "auto" and (sigma := tally.mean("noise_std")):
        rows.append(
            ("noise", f"σ = {sigma:.3g} from the bits, or {-20 * math.log10(sigma):.1f} dB")
        )
    link = {
        "snr_db": "SNR {:.1f} dB",
        "level_dbfs": "level {:.1f} dBFS",
        "carrier_offset_hz": "carrier {:+,.0f} Hz",
        "clock_offset_ppm": "clock {:+.1f} ppm",
    }
    if info.snr_db is not None and abs((tally.mean("snr_db") or 0) - info.snr_db) < 0.05:
        del link["snr_db"]  # it was set, not measured
    solver = {"iterations": "{:.0f} iterations", "duality_gap": "duality gap {:.3g}"}
    if not tally.mean("iterations"):
        del solver["iterations"]
    seconds = tally.mean("seconds")
    timing = [] if seconds is None else [f"{1e3 * seconds:.3g} ms a frame"]
    for label, parts in (
        ("link", _filled(link, tally)),
        ("solver", timing + _filled(solver, tally)),
    ):
        if parts:
            rows.append((label, ", ".join(parts)))
    steps = ", ".join(tally.multibit_steps)
    rows.append(("bits", f"more than one in: {steps}" if steps else "signs only, in every step"))
    return rows


def _filled(formats: dict[str, str], tally: Tally) -> list[str]:
    means = {text: tally.mean(name) for name, text in formats.items()}
    return [text.format(mean) for text, mean in means.items() if mean is not None]
