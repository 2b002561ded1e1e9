"""Finds a frame's start, sample phase, carrier offset and clock drift.

The synchroniser is given signs, or 12-bit samples when assisted, and treats both alike:

1. Detect. The turns between preamble symbols do not depend on the carrier offset, so one
   correlation finds the start.
2. Confirm. An FFT of the preamble with its symbols removed peaks at the carrier offset. The share
   of the preamble's energy in that peak, on the best chain, is the lock score.
3. Track. Each anchor, a known run of symbols, gives a time and a phase; see tracking.py.
"""

from dataclasses import dataclass

import numpy as np

from hil_receiver.arrays import ComplexArray, IntArray, RealArray
from hil_receiver.link.layout import GUARD, IF_CYCLES, PREAMBLE, FrameLayout
from hil_receiver.link.tracking import Anchors

LOCK_THRESHOLD = 0.12  # noise, tones and other roots score under 0.09; a frame at −10 dB, 0.4
_CLOCK_ERROR = 40e-6  # a clock offset that is less certain than this says nothing of a crystal
_PADDING = 4

NO_PREAMBLE = "no preamble found"
CUT_SHORT = "the capture ends before the frame does"
BROKEN = "samples were dropped inside the frame"
MISMATCH = (
    "a preamble was found, but not the rest of the frame: samples were dropped, or the two ends "
    "differ in antennas, pilots or training"
)


@dataclass(frozen=True, eq=False)
class Lock:
    """Where a frame lies in a capture.

    centres         each symbol's centre, in samples, shape [num_symbols]
    indices         the sample nearest to each centre
    phases          the turn of each of those samples in radians, against chain 0's preamble
    carrier_offset  in cycles per sample
    clock_offset    how much faster the transmitter's sample clock runs, as a ratio; None
                    where the frame is too short or noisy to tell
    """

    score: float
    centres: RealArray
    indices: IntArray
    phases: RealArray
    carrier_offset: float
    clock_offset: float | None

    @property
    def start(self) -> float:
        return float(self.centres[0])


@dataclass(frozen=True)
class Miss:
    """Why there is no lock. `start` is where the frame began, if its preamble was found."""

    score: float
    reason: str
    start: float | None = None


class Synchroniser:
    """Holds the templates of one frame layout."""

    def __init__(self, layout: FrameLayout) -> None:
        self.layout = layout
        self._half = layout.oversampling // 2
        self._mixer = layout.carrier.conj()
        self._anchors = Anchors(layout)
        baseband = layout.shape_pulses(layout.known[: GUARD + PREAMBLE + 1])
        self._lead = GUARD * layout.oversampling - self._half  # from frame start to the preamble
        self._preamble = baseband[self._lead :][: PREAMBLE * layout.oversampling].conj()
        self._step_spectra: dict[int, ComplexArray] = {}

    def find(self, samples: ComplexArray, span: int | None = None) -> Lock | Miss:
        """Find the frame that starts in the first `span` samples of [chains, n]; default a period.

        n is at most the layout's `capture_length`.
        """
        baseband = samples * self._mixer[: samples.shape[1]]
        span = self.layout.period if span is None else span
        span = min(span, baseband.shape[1] - self._lead - self._preamble.size - 2 * self._half)
        if span <= 0:
            return Miss(0.0, NO_PREAMBLE)
        start = self._detect(baseband, span)
        score, offset, gains = self._confirm(baseband, start)
        if not score >= LOCK_THRESHOLD:
            return Miss(score, NO_PREAMBLE)
        return self._track(_combined(baseband, gains), start, offset, score)

    def _detect(self, baseband: ComplexArray, span: int) -> int:
        half = self._half
        count = -(-span // half)
        used = baseband[:, self._lead :][:, : (count + 2 * PREAMBLE) * half]
        halves = _block_sums(used, half)
        symbols = halves[:, :-1] + halves[:, 1:]  # a symbol's worth, every half symbol
        steps = (symbols[:, 2:] * symbols[:, :-2].conj()).sum(axis=0)
        size = 1 << (len(steps) - 1).bit_length()
        if size not in self._step_spectra:
            template = np.zeros(2 * PREAMBLE - 2, np.complex64)
            template[::2] = self.layout.preamble_steps
            self._step_spectra[size] = np.fft.fft(template, size).conj()
        spectrum = np.fft.fft(steps, size, norm="ortho")  # without a norm, NumPy goes to float64
        match = np.abs(np.fft.ifft(spectrum * self._step_spectra[size])[:count])
        # Against the energy under the template, so that a burst of interference does not win.
        energy = np.cumsum(np.append(0, np.abs(steps) ** 2), dtype=float)
        under = energy[2 * PREAMBLE - 3 :][:count] - energy[:count]
        return half * int(np.argmax(match**2 / (under + 1e-6 * under.max() + 1e-60)))

    def _confirm(self, baseband: ComplexArray, start: int) -> tuple[float, float, ComplexArray]:
        """Return the lock score, the carrier offset in cycles per sample, and each chain's gain."""
        stripped = baseband[:, start + self._lead :][:, : self._preamble.size] * self._preamble
        halves = _block_sums(stripped, self._half)
        size = _PADDING * halves.shape[1]
        power = (np.abs(np.fft.fft(halves, size, norm="ortho")) ** 2).sum(axis=0)
        peak = int(np.argmax(power))
        before, at, after = (float(power[(peak + k) % size]) for k in (-1, 0, 1))
        if not 2 * at > before + after:
            return 0.0, 0.0, halves[:, 0]
        cycles = (
            (peak + (after - before) / (2 * (2 * at - before - after))) / size + 0.5
        ) % 1 - 0.5
        symbols = _block_sums(halves * np.exp(-2j * np.pi * cycles * np.arange(2 * PREAMBLE)), 2)
        gains = symbols.sum(axis=1)
        energies = PREAMBLE * (np.abs(symbols) ** 2).sum(axis=1)
        score = np.max(np.abs(gains) ** 2 / (energies + 1e-3 * energies.max()))
        return float(score), cycles / self._half, gains

    def _track(
        self, combined: ComplexArray, start: int, offset: float, score: float
    ) -> Lock | Miss:
        track = self._anchors.track(combined, start, offset)
        if track is None:
            return Miss(score, CUT_SHORT, start)
        if not track.intact:
            return Miss(score, BROKEN if track.any_marker else MISMATCH, start)
        spacing = self.layout.oversampling * track.stretch
        centres = track.start + spacing * np.arange(self.layout.num_symbols)
        indices = np.rint(centres).astype(int).clip(1, len(combined) - 2)
        phases = 2 * np.pi * (IF_CYCLES + track.offset) * indices
        phases += np.interp(indices, track.times, track.phases)
        clock_offset = 1 / track.stretch - 1
        carrier_offset = track.offset - IF_CYCLES * clock_offset  # the clock moves the IF too
        known = track.stretch_error < _CLOCK_ERROR
        return Lock(
            score, centres, indices, phases, carrier_offset, clock_offset if known else None
        )


def _combined(baseband: ComplexArray, gains: ComplexArray) -> ComplexArray:
    """Add the chains in proportion to their gains, in phase with the first."""
    if len(gains) == 1:
        return baseband[0]
    weights = gains.conj() * np.exp(1j * np.angle(gains[0])) / np.linalg.norm(gains)
    return weights.astype(np.complex64) @ baseband


def _block_sums(values: ComplexArray, length: int) -> ComplexArray:
    """Sum each run of `length` columns. Strided adds beat a reduction over so short an axis."""
    end = values.shape[1] // length * length
    total = values[:, 0:end:length] + values[:, 1:end:length]
    for first in range(2, length):
        total += values[:, first:end:length]
    return total
