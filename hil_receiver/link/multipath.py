"""Channels with echoes: their delay profile, a rake to track them by, and where tap 0 lies."""

from typing import NamedTuple

import numpy as np

from hil_receiver.link.layout import GUARD, PREAMBLE, FrameLayout
from hil_receiver.link.lock import Lock
from hil_receiver.link.tracking import Anchors, Timing
from hil_receiver.support.array_types import ComplexArray, IntArray, RealArray

_SIGNIFICANT = 4.0  # standard deviations above the noise, for a delay to hold a path
_FAINTEST_PATH = 10 ** (-25 / 10)  # of all the power
MARKED_SPREAD = 10 ** (-15 / 10)  # the share of power in echoes that a flat model suffers from
_FLAT_LAGS = (-7, 24)  # the guard and the quiet gap keep these clear of other symbols


class DelayFit:
    """Least-squares taps from the symbols around a known sequence.

    With K the sequence's convolution matrix and G the overlap of neighbouring symbols' filters,
    z = G·K·h + noise of covariance σ²·G, and so h = (KᴴGK)⁻¹·Kᴴz.
    """

    def __init__(self, sequence: ComplexArray, first: int, last: int, overlap: float = 0.0) -> None:
        self.lags = np.arange(first, last + 1)
        self.symbols = np.arange(first, last + len(sequence))  # from the sequence's first
        shifted = np.zeros((len(self.lags), len(self.symbols)), complex)
        for k, row in enumerate(shifted):
            row[k : k + len(sequence)] = sequence
        self._model = shifted.copy()
        self._model[:, 1:] += overlap * shifted[:, :-1]
        self._model[:, :-1] += overlap * shifted[:, 1:]
        self._correlate = shifted.conj().T
        inverse = np.linalg.inv(self._model @ self._correlate)
        self._solve = self._correlate @ inverse
        self._variances = inverse.diagonal().real / (len(self.symbols) - len(self.lags))

    def fit(self, values: ComplexArray) -> tuple[ComplexArray, RealArray]:
        """Return taps [rows, lags] for values [rows, symbols], and each row's residual energy."""
        taps = values @ self._solve
        return taps, power_of(values - taps @ self._model).sum(axis=1)

    def explained(self, values: ComplexArray) -> float:
        """Return the energy that the taps explain, which is their log-likelihood up to scale."""
        return float(np.vdot(values @ self._correlate, values @ self._solve).real)

    def profile(self, taps: ComplexArray, residuals: RealArray) -> tuple[RealArray, RealArray]:
        """Return each lag's power over all rows, less the noise's, and its standard deviation."""
        power = power_of(taps).sum(axis=0) - residuals.sum() * self._variances
        # The second term allows for the long tail of a sum of few squares.
        spread = np.sqrt(residuals @ residuals) + residuals.max()
        return power, spread * self._variances


class PreambleTaps(NamedTuple):
    """The preamble's taps [chains, lags] about `start`, and the best chain's share in them."""

    share: float
    start: int
    frequency: float
    taps: ComplexArray


class Rake:
    """Adds up the paths of the preamble, so that time and phase are tracked on all its power."""

    def __init__(self, layout: FrameLayout) -> None:
        self._layout, self._filter = layout, _MatchedFilter(layout.oversampling)
        preamble = layout.known[GUARD : GUARD + PREAMBLE]
        self._fit = DelayFit(preamble, -layout.prefix, layout.prefix, self._filter.overlap)

    def resolve(self, samples: ComplexArray, start: int, frequency: float) -> PreambleTaps:
        """Return the paths near `start`, at the sample phase where whole taps explain them best."""
        spacing = self._layout.oversampling
        centres = (GUARD + self._fit.symbols) * spacing
        trials = {}
        for first in range(start - spacing // 2, start + spacing // 2):
            values = self._filter.read(samples, first + centres, frequency)
            trials[first] = values * np.exp(-2j * np.pi * frequency * (first + centres))
        start = max(trials, key=lambda first: self._fit.explained(trials[first]))
        taps, residuals = self._fit.fit(trials[start])
        power, deviation = self._fit.profile(taps, residuals)
        energies = power_of(trials[start]).sum(axis=1)
        by_chance = len(centres) / (len(centres) - len(power))
        # Many shifts of the preamble can mimic part of a tone, so the strongest line is no credit.
        lines = power_of(np.fft.fft(trials[start], 4 * PREAMBLE)).max(axis=1) / len(centres)
        explained = energies - by_chance * residuals - lines
        shares = explained / (energies + 1e-3 * energies.max() + 1e-60)
        kept = power >= min(power.max(), deviation.max())
        return PreambleTaps(max(float(shares.max()), 0.0), start, frequency, taps * kept)

    def track(self, samples: ComplexArray, paths: PreambleTaps) -> Timing | None:
        """Track y[n] = Σ conj(h[chain, lag])·x[chain, n + lag], by the symbols as y has them."""
        layout, reach = self._layout, self._layout.prefix * self._layout.oversampling
        taps = paths.taps / np.linalg.norm(paths.taps)
        padded = np.pad(samples, ((0, 0), (reach, reach)))
        combined = np.zeros(samples.shape[1], np.complex64)
        for lag, gains in zip(self._fit.lags * layout.oversampling, taps.T, strict=True):
            if gains.any():
                weights = gains.conj() * np.exp(-2j * np.pi * paths.frequency * lag)
                combined += (weights.astype(np.complex64) @ padded)[reach + lag :][: len(combined)]
        response = np.sum([np.correlate(row, row, "full") for row in taps], axis=0)
        symbols = np.convolve(layout.known, response, "same")
        return Anchors(layout, symbols).track(combined, paths.start, paths.frequency)


class TapWindow:
    """Places tap 0 on the earliest path from any transmit antenna, by their soundings."""

    def __init__(self, layout: FrameLayout) -> None:
        self._layout, self._filter = layout, _MatchedFilter(layout.oversampling)
        self._fit = DelayFit(layout.sounding, -layout.prefix, layout.prefix, self._filter.overlap)
        self._symbols = layout.sounding_symbols[:-1, None] + self._fit.symbols

    def placed(self, samples: ComplexArray, lock: Lock) -> Lock:
        """Return `lock`, which is on some path, with its start on tap 0."""
        return lock.delayed(self.first_tap(self.soundings(samples, lock)) * lock.spacing)

    def soundings(self, samples: ComplexArray, lock: Lock) -> ComplexArray:
        """Return the symbols around each sounding, shape [chains, num_tx, symbols]."""
        at = lock.nearest(self._symbols.reshape(-1))
        values = self._filter.read(samples, at, lock.track.frequency)
        values = values * np.exp(-1j * lock.track.phase_at(at))
        return values.reshape(len(samples), *self._symbols.shape)

    def first_tap(self, soundings: ComplexArray) -> int:
        """Return the lag of tap 0: that of the first path in the window with the most power."""
        power, deviation = self._fit.profile(
            *self._fit.fit(soundings.reshape(-1, soundings.shape[-1]))
        )
        clear = power > np.maximum(_SIGNIFICANT * deviation, _FAINTEST_PATH * power.sum())
        if not clear.any():
            return 0
        taps = self._layout.prefix + 1
        held = np.convolve(power * clear, np.ones(taps))[taps - 1 :]
        # Of the windows that hold the same paths, only one begins on a path.
        return int(self._fit.lags[np.argmax(held * clear)])


class EchoCheck:
    """Tells when a frame without taps has come through a channel that has them.

    It goes by the `known` symbols from `first` on, which have silence on either side.
    """

    def __init__(self, known: ComplexArray, first: int, serial: bool) -> None:
        self._serial = serial
        known = known.astype(complex)
        self._fit, self._direct = DelayFit(known, *_FLAT_LAGS), known.conj() / np.linalg.norm(known)
        self.symbols: IntArray = first + self._fit.symbols
        self.known = slice(-_FLAT_LAGS[0], len(known) - _FLAT_LAGS[0])  # among them

    def warning(self, values: ComplexArray) -> str | None:
        """Judge the values of `symbols`, shape [chains, symbols]."""
        direct = values[:, self.known] @ self._direct
        if np.vdot(direct, direct).real >= (1 - MARKED_SPREAD) * np.vdot(values, values).real:
            return None
        taps, residuals = self._fit.fit(values)
        power, deviation = self._fit.profile(taps, residuals)
        power *= power > _SIGNIFICANT * deviation
        if not power.sum() - power.max() > MARKED_SPREAD * power.sum():
            return None
        if self._serial:
            return (
                "the link between the radios has a marked delay spread, which blurs the synthetic "
                "channel. Use a cable or lower sample_rate_hz; to measure it, use --taps on a "
                "physical bench"
            )
        span = np.ptp(self._fit.lags[power > _FAINTEST_PATH * power.sum()]) + 1
        return too_few_taps(1, max(4, 1 << int(span - 1).bit_length()))


def too_few_taps(given: int, enough: int) -> str:
    taps = "one tap" if given == 1 else f"{given} taps"
    return (
        f"the channel has a marked delay spread, which {taps} cannot describe. Try --taps {enough}"
    )


class _MatchedFilter:
    """The Hann pulse as a receive filter, of unit gain. `overlap` is its gain a symbol away."""

    def __init__(self, oversampling: int) -> None:
        self._offsets = np.arange(1 - oversampling, oversampling)
        pulse = np.cos(np.pi / 2 * self._offsets / oversampling) ** 2
        self._weights = pulse / (pulse @ pulse)
        self.overlap = float(self._weights[oversampling:] @ pulse[: oversampling - 1])

    def read(self, samples: ComplexArray, at: IntArray, frequency: float) -> ComplexArray:
        """Return the output at each of the samples `at`, for pulses on a carrier."""
        around = at[:, None] + self._offsets
        inside = (around >= 0) & (around < samples.shape[1])
        weights = self._weights * np.exp(-2j * np.pi * frequency * self._offsets)
        return (samples.take(around, axis=1, mode="clip") * inside) @ weights.astype(np.complex64)


def power_of(values: ComplexArray) -> RealArray:
    return values.real**2 + values.imag**2
