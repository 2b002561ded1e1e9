"""First gains: those under which many array responses each look most like one plane wave.

    response[s] ≈ amplitude[s] · gains ∘ exp(j·coordinates·frequency[s])

A response times the conjugate of another is a plane wave, whatever the chains. So each clear
response is a first guess of the gains, up to a ramp. From there, each response's best wave
alternates with a rank-one fit of the gains. What one wave leaves of a response counts as noise.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from hil_receiver.antennas import AntennaArray
from hil_receiver.support.array_types import ComplexArray, RealArray

MOST_GRID_ENTRIES = 2**23  # beams × elements: 64 MB
_FINE_GRID = 2**10  # beams; a smaller grid is cheap enough to make twice as fine
_MOST_SEARCHED = 96  # responses that choose among the starts; more only take longer
_STARTS, _FINALISTS, _ROUNDS = 12, 3, 6
_CLEARLY_BETTER = 1.01  # an earlier start wins a tie, and the first is an ideal array
_SCAN_ENTRIES = 2**22  # held at once


class WaveFit(NamedTuple):
    """Gains at unit mean power, and each response's wave.

    frequencies  [responses, dimensions], as in `AntennaArray.coordinates`
    shares       of each response's power, which its wave explains
    variance     of a gain's real or imaginary part
    """

    gains: ComplexArray
    frequencies: RealArray
    shares: RealArray
    variance: float


def grid_counts(array: AntennaArray) -> tuple[RealArray, list[int]]:
    """Return each axis's span of differences between two directions, and the beams across it."""
    spans = np.where(np.isfinite(array.periods), array.periods, 8 * np.pi)
    counts = spans * (np.ptp(array.coordinates, axis=0) + 0.5) / np.pi  # half a beamwidth apart
    return spans, [math.ceil(n) for n in counts * (2 if counts.prod() <= _FINE_GRID else 1)]


class Beams:
    """Finds the plane wave that is nearest to a response.

    Under gains that are known only up to a ramp, a wave may seem to come from any difference of
    two directions, and `grid` covers those.
    """

    def __init__(self, array: AntennaArray) -> None:
        self.array, self.places = array, array.coordinates
        spans, counts = grid_counts(array)
        self.steps = spans / counts
        lines = [(np.arange(n) - n // 2) * step for n, step in zip(counts, self.steps, strict=True)]
        self.grid = np.array(list(itertools.product(*lines)))
        if not np.isfinite(array.periods).any():
            self.grid = self.grid[np.linalg.norm(self.grid, axis=1) < 4 * np.pi + self.steps.max()]
        self._matched = self.waves(-self.grid).T.astype(np.complex64)
        self._inverse = np.linalg.pinv(self.places)

    def waves(self, frequencies: RealArray) -> ComplexArray:
        return np.exp(1j * frequencies @ self.places.T)

    def wrapped(self, frequencies: RealArray) -> RealArray:
        """Return the aliases that are nearest to zero."""
        periods = self.array.periods
        turns = np.round(frequencies / periods)
        return frequencies - turns * np.where(np.isfinite(periods), periods, 0)

    def nearest(self, responses: ComplexArray) -> RealArray:
        """Return the frequency of the best wave for each row."""
        parts = np.array_split(responses, 1 + len(responses) * len(self.grid) // _SCAN_ENTRIES)
        peaks = [np.abs(part.astype(np.complex64) @ self._matched).argmax(axis=1) for part in parts]
        return self.refined(responses, self.grid[np.concatenate(peaks)])

    def refined(self, responses: ComplexArray, frequencies: RealArray) -> RealArray:
        """Take Gauss-Newton steps to the top of the lobe that each frequency lies on."""
        for _ in range(3):
            flat = responses * self.waves(-frequencies)
            mean = flat.mean(axis=1, keepdims=True)
            step = (flat * mean.conj()).imag @ self._inverse.T / (np.abs(mean) ** 2 + 1e-100)
            frequencies = frequencies + np.clip(step, -self.steps / 2, self.steps / 2)
        return frequencies


def fit_waves(
    responses: ComplexArray,
    clarity: RealArray,
    beams: Beams,
    guesses: tuple[ComplexArray, ...] = (),
) -> WaveFit:
    """Fit responses [count, elements] of unit norm. `guesses` are more gains to start from.

    `clarity` is a weight from 0 to 1 for each response: how likely it is to hold just one path.
    """
    chosen = np.argsort(-clarity, kind="stable")[:_MOST_SEARCHED]
    some, weights = responses[chosen], clarity[chosen]

    def score(fit: WaveFit) -> float:
        return float(weights @ fit.shares**2)

    starts = np.ones(responses.shape[1], complex), *guesses, *some[:_STARTS]
    fits = [_round(some, weights, beams, start) for start in starts]
    best = None
    for index in sorted(np.argsort([-score(fit) for fit in fits])[:_FINALISTS]):
        fit = fits[index]
        for _ in range(_ROUNDS):
            fit = _round(some, weights, beams, fit.gains)
        if best is None or score(fit) > _CLEARLY_BETTER * score(best):
            best = fit
    assert best is not None
    return _round(responses, clarity, beams, best.gains)


def _round(
    responses: ComplexArray, clarity: RealArray, beams: Beams, gains: ComplexArray
) -> WaveFit:
    """Find each wave under these gains' phases, and then the gains under those waves."""
    phasors = np.exp(1j * np.angle(gains))
    frequencies = beams.nearest(responses * phasors.conj())
    flat, size = responses * beams.waves(-frequencies), len(gains)
    amplitudes = flat @ phasors.conj() / size
    weights = clarity * np.abs(amplitudes) ** 2 + 1e-100  # a response that fits badly counts less
    total = weights @ np.abs(amplitudes) ** 2 + 1e-100
    gains = (weights * amplitudes.conj()) @ flat / total
    shares = np.abs(flat @ np.exp(-1j * np.angle(gains))) ** 2 / size
    left = np.mean(np.abs(flat - np.outer(amplitudes, gains)) ** 2, axis=1)
    power = np.mean(np.abs(gains) ** 2) + 1e-100
    variance = float((weights * np.abs(amplitudes)) ** 2 @ left / (2 * total**2 * power))
    return WaveFit(gains / math.sqrt(power), frequencies, shares, variance + 1e-12)
