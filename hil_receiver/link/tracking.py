"""Follows time and phase through a frame, from its anchors: the known runs of symbols."""

from dataclasses import dataclass

import numpy as np

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.link.layout import MARKER, PREAMBLE, FrameLayout

_PREAMBLE_ANCHORS = PREAMBLE // MARKER
_CLOCK_PRIOR = 1e-4  # the spread of clock offsets; it steadies the fit in a short or noisy frame
_LARGEST_DRIFT = 1e-3
_PRESENT = 0.6  # of the preamble's gain: a marker in its place gives 1, anything else about 0.25
_SMALLEST_JUMP = 0.7  # radians; one lost sample turns the IF by 1.18


@dataclass(frozen=True, eq=False)
class Track:
    """Symbol k is centred on sample start + k·oversampling·stretch.

    Sample n is turned by 2π·offset·n, plus `phases` interpolated between `times`.
    """

    start: float
    stretch: float
    stretch_error: float
    offset: float
    times: RealArray
    phases: RealArray
    intact: bool
    any_marker: bool


class Anchors:
    """Each anchor's waveform, and the filters that read its gain and its delay."""

    def __init__(self, layout: FrameLayout) -> None:
        # From the first symbol's centre to the last one's, where no pilot's pulse reaches.
        length = (MARKER - 1) * layout.oversampling + 1
        self._firsts = layout.anchor_symbols * layout.oversampling
        self._middle = (length - 1) / 2
        known = layout.shape_pulses(layout.known)
        at = self._firsts[:, None] + np.arange(length)
        shapes, slopes = known[at], (known[at + 1] - known[at - 1]) / 2
        self._energies = _energy(shapes)
        gain_filters = shapes.conj() / self._energies[:, None]
        slopes -= shapes * (gain_filters * slopes).sum(axis=1, keepdims=True)
        self._delay_to_phase_variance = float(self._energies.mean() / _energy(slopes).mean())
        filters = np.stack([gain_filters, -slopes.conj() / _energy(slopes)[:, None]], axis=1)
        # Each filter twice, a sample apart. Between the two lies the anchor's own time.
        self._filters = np.zeros((len(at), 4, length + 1), np.complex64)
        self._filters[:, :2, :-1] = self._filters[:, 2:, 1:] = filters
        self._window = np.arange(length + 1)

    def track(self, baseband: ComplexArray, start: float, offset: float) -> Track | None:
        """Refine a rough start and carrier offset. None if the frame runs past the capture."""
        mixer = np.exp(-2j * np.pi * offset * self._window).astype(np.complex64)
        drift = 0.0
        for count in self._stages():
            middles = self._firsts[:count] + self._middle
            expected = start + drift * middles
            firsts = self._firsts[:count] + expected
            if firsts[0] < 0 or firsts[-1] + len(self._window) >= len(baseband):
                return None
            gains, delays, variance = self._read(baseband, firsts, mixer)
            delay_variance = variance * self._delay_to_phase_variance
            ridge = delay_variance / _CLOCK_PRIOR**2
            start, drift = _fit_line(middles, expected + delays, ridge)
            drift = min(max(drift, -_LARGEST_DRIFT), _LARGEST_DRIFT)

        strengths = np.abs(gains) / (np.abs(gains[:_PREAMBLE_ANCHORS]).mean() + 1e-30)
        heard = strengths >= min(_PRESENT, np.sort(strengths)[-2])  # interference hides some
        times = firsts[heard] + self._middle
        angles = _unwrapped(gains[heard] * np.exp(-2j * np.pi * offset * np.floor(firsts[heard])))
        intercept, slope = _fit_line(times, angles)
        markers = strengths[_PREAMBLE_ANCHORS:]
        return Track(
            start,
            1 + drift,
            (delay_variance / (len(times) * times.var())) ** 0.5,
            offset + slope / (2 * np.pi),
            times,
            intercept + _smooth(times, angles - intercept - slope * times, variance),
            intact=not _fades(markers, variance) and not _jumps(times, angles, variance),
            any_marker=bool(markers[0] > _PRESENT),
        )

    def _read(
        self, baseband: ComplexArray, firsts: RealArray, mixer: ComplexArray
    ) -> tuple[ComplexArray, RealArray, float]:
        """Return each anchor's gain and its delay after `firsts`, and the variance of a phase."""
        count, whole = len(firsts), firsts.astype(int)
        windows = baseband[whole[:, None] + self._window] * mixer
        outputs = (self._filters[:count] @ windows[:, :, None])[:, :, 0].T
        gains, slips = outputs[:2] + (firsts - whole) * (outputs[2:] - outputs[:2])
        powers = np.abs(gains[:_PREAMBLE_ANCHORS]) ** 2 + 1e-30
        delays = (slips * gains.conj()).real / powers.mean()
        signal = float(powers @ self._energies[:_PREAMBLE_ANCHORS])
        noise = max(float(_energy(windows[:_PREAMBLE_ANCHORS]).sum()) - signal, 0.0)
        return gains, delays, noise / (2 * signal * len(self._window)) + 1e-8

    def _stages(self) -> list[int]:
        """How many anchors each pass reads. A fit is trusted eight times as far as it reaches."""
        total = len(self._firsts)
        stages = [_PREAMBLE_ANCHORS]
        while stages[-1] < total:
            reach = 8 * self._firsts[stages[-1] - 1]
            stages.append(max(stages[-1] + 1, int(np.searchsorted(self._firsts, reach))))
        return [*stages, total]  # the last pass starts from the best fit


def _energy(rows: ComplexArray) -> RealArray:
    parts = rows.view(rows.real.dtype)
    return np.einsum("kn,kn->k", parts, parts)


def _unwrapped(values: ComplexArray) -> RealArray:
    steps = np.angle(values[1:] * values[:-1].conj())
    return np.cumsum(np.append(np.angle(values[0]), steps))


def _fit_line(x: RealArray, y: RealArray, ridge: float = 0.0) -> tuple[float, float]:
    """Return the intercept and slope by least squares; `ridge` pulls the slope towards zero."""
    middle = x.sum() / len(x)
    centred = x - middle
    slope = float(centred @ y / (centred @ centred + ridge))
    return float(y.sum() / len(y) - slope * middle), slope


def _fades(strengths: RealArray, variance: float) -> bool:
    """Whether the markers vanish from some point on, as they do after lost samples."""
    shortfall = np.cumsum(_PRESENT - strengths[::-1]).max()
    return bool(shortfall > variance**0.5)


def _jumps(times: RealArray, angles: RealArray, variance: float) -> bool:
    """Whether one phase step stands out, as it does after too few lost samples to hide a marker."""
    steps, root_gaps = np.abs(np.diff(angles)), np.sqrt(np.diff(times))
    if steps.max() <= _SMALLEST_JUMP:
        return False
    usual = np.maximum(1.5 * np.median(steps / root_gaps) * root_gaps, (2 * variance) ** 0.5)
    return bool((steps > np.maximum(6 * usual, _SMALLEST_JUMP)).any())


def _smooth(times: RealArray, wander: RealArray, variance: float) -> RealArray:
    """Return the Kalman-smoothed random walk under `wander`, whose noise has `variance`."""
    # About its own trend line, a walk of rate q over a time T has variance q·T/15.
    rate = 15 * (float(wander @ wander) / len(wander) - variance) / (times[-1] - times[0])
    if rate <= 0:
        return np.zeros_like(wander)
    growths = (rate * np.diff(times)).tolist()
    means, spreads = [float(wander[0])], [variance]
    for value, growth in zip(wander[1:].tolist(), growths, strict=True):
        trust = (spreads[-1] + growth) / (spreads[-1] + growth + variance)
        means.append(means[-1] + trust * (value - means[-1]))
        spreads.append(trust * variance)
    for k in reversed(range(len(growths))):
        means[k] += spreads[k] / (spreads[k] + growths[k]) * (means[k + 1] - means[k])
    return np.array(means)
