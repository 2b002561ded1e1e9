"""Follows time and phase through a frame, from its anchors: the known runs of symbols."""

from dataclasses import dataclass

import numpy as np

from hil_receiver.link.layout import MARKER, PREAMBLE, FrameLayout
from hil_receiver.support.array_types import ComplexArray, IntArray, RealArray

_PREAMBLE_ANCHORS = PREAMBLE // MARKER
_PRESENT = 0.6  # of the preamble's gain: a marker in its place gives 1, anything else about 0.25
_FADE_EVIDENCE = 7.0  # times the variance: a log-likelihood ratio of about 5 that markers are gone
_LONG_GAP = 1.0  # about three markers; a burst of interference hides fewer
_TIMING_STEP = 2.0  # delays that lie on one line reach 1.2; a few lost samples make a step
_SMALLEST_JUMP = 0.7  # radians; one lost sample turns the IF by 1.18


@dataclass(frozen=True, eq=False)
class Timing:
    """Symbol k is centred on sample start + k·oversampling·stretch.

    Sample n has the phase 2π·frequency·n, plus `phases` interpolated between `times`.
    `stretch` is drawn towards 1, which steadies a short frame. `drift` is stretch − 1 as measured.
    """

    start: float
    stretch: float
    drift: float
    drift_error: float
    frequency: float
    times: RealArray
    phases: RealArray
    intact: bool = True
    any_marker: bool = True

    def phase_at(self, indices: IntArray) -> RealArray:
        """Return the link's phase at these samples, in radians."""
        return 2 * np.pi * self.frequency * indices + np.interp(indices, self.times, self.phases)


class Anchors:
    """Each anchor's waveform, and the filters that read its gain and its delay.

    For a waveform s with derivative s′, x ≈ g·(s − τ·s′) gives g = sᴴx/‖s‖² and, with s′ made
    orthogonal to s, g·τ = −s′ᴴx/‖s′‖². `symbols` [num_symbols] are the known ones as they arrive.
    """

    def __init__(self, layout: FrameLayout, symbols: ComplexArray) -> None:
        # From the first symbol's centre to the last one's, where no pilot's pulse reaches.
        length = (MARKER - 1) * layout.oversampling + 1
        firsts = layout.anchor_symbols * layout.oversampling
        known = layout.shape_pulses(symbols)
        at = firsts[:, None] + np.arange(length)
        shapes, slopes = known[at], (known[at + 1] - known[at - 1]) / 2
        self._firsts, self._energies = firsts.astype(float), _energy(shapes)
        gain = shapes.conj() / self._energies[:, None]
        slopes -= shapes * (gain * slopes).sum(axis=1, keepdims=True)
        delay = -slopes.conj() / _energy(slopes)[:, None]
        self._delay_to_phase_variance = float(self._energies.mean() / _energy(slopes).mean())
        parts = [gain.real, gain.imag, delay.real, delay.imag]
        self._filters = np.stack(parts, axis=1).astype(np.float32)

    def track(self, samples: ComplexArray, start: float, frequency: float) -> Timing | None:
        """Refine a rough start and carrier frequency. None if the frame runs past the capture."""
        from hil_receiver.link import kernels

        anchors = self._firsts, self._filters, self._energies, self._delay_to_phase_variance
        count = len(anchors[0])
        times, gains, rows = np.empty(count), np.empty(count, complex), np.empty((4, count))
        fits, start, drift, measured, variance, excursion = kernels.fit_timing(
            samples, float(start), frequency, _PREAMBLE_ANCHORS, anchors, (times, gains)
        )
        if not fits:
            return None
        heard, slope, weakest, largest_step = kernels.fit_phase(
            times, gains, _PREAMBLE_ANCHORS, _PRESENT, variance, rows
        )
        times, angles, phases = rows[1, :heard], rows[2, :heard], rows[3, :heard]
        markers = rows[0, _PREAMBLE_ANCHORS:]
        broken = (
            excursion > _TIMING_STEP
            or (weakest < _PRESENT and _fades(markers, variance))
            or (largest_step > _SMALLEST_JUMP and _jumps(times, angles, variance))
        )
        frequency += slope / (2 * np.pi)
        any_marker = bool(markers[0] > _PRESENT)
        return Timing(start, 1 + drift, *measured, frequency, times, phases, not broken, any_marker)


def _energy(rows: ComplexArray) -> RealArray:
    return (np.abs(rows) ** 2).sum(axis=1, dtype=float)


def _fades(strengths: RealArray, variance: float) -> bool:
    """Whether the markers vanish from some point on, as they do after lost samples.

    In a long frame, a wrong clock offset can bring the later ones back, so a long gap counts too.
    """
    shortfalls = np.cumsum(np.append(0, _PRESENT - strengths[::-1]))
    longest_gap = (shortfalls - np.minimum.accumulate(shortfalls)).max()
    least = max(variance**0.5, _FADE_EVIDENCE * variance)
    return bool(shortfalls.max() > least or longest_gap > _LONG_GAP + 2 * least)


def _jumps(times: RealArray, angles: RealArray, variance: float) -> bool:
    """Whether one phase step stands out, as it does after too few lost samples to hide a marker."""
    steps, root_gaps = np.abs(np.diff(angles)), np.sqrt(np.diff(times))
    usual = np.maximum(1.5 * np.median(steps / root_gaps) * root_gaps, (2 * variance) ** 0.5)
    # Over a gap longer than the preamble, phase noise alone can go further.
    least = _SMALLEST_JUMP * np.maximum(root_gaps / (root_gaps.min() * _PREAMBLE_ANCHORS**0.5), 1)
    return bool((steps > np.maximum(6 * usual, least)).any())
