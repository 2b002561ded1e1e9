"""The paths that stand out of the noise: found on a grid of beams, then freed from it."""

import math
from dataclasses import dataclass

import numpy as np

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.estimators.adaptive.arrays import Beams
from hil_receiver.estimators.adaptive.linear import power
from hil_receiver.estimators.adaptive.path_kernel import refine
from hil_receiver.estimators.result import PropagationPath

_MOST_PATHS = 32
_ENTRIES_PER_PATH = 4
_KEPT = 0.8  # of the threshold, so that a path does not come and go
_STEPS = 3


@dataclass(frozen=True, eq=False)
class Paths:
    """Gains [paths] at the arrays' centres; turns [2, paths] at the receiver, then transmitter."""

    gains: ComplexArray
    turns: RealArray

    def describe(self, num_rx: int, num_tx: int) -> tuple[PropagationPath, ...]:
        """Return the paths in the public convention, strongest first."""
        gains = self.gains * np.exp(-0.5j * (np.array([num_rx - 1, num_tx - 1]) @ self.turns))
        cosines = (self.turns / np.pi * [[1], [-1]] + 1) % 2 - 1
        found = map(PropagationPath, *np.degrees(np.arccos(cosines)).tolist(), gains.tolist())
        return tuple(sorted(found, key=lambda path: -abs(path.gain)))


NO_PATHS = Paths(np.zeros(0, complex), np.zeros((2, 0)))


@dataclass(eq=False)
class PathSearch:
    """One round's search. `threshold` is the least energy of a path, in units of the noise."""

    z: ComplexArray
    rx: Beams
    tx: Beams
    threshold: float

    def run(self, start: Paths, most_new: int) -> tuple[Paths, ComplexArray]:
        """Return the paths, and what they leave of z in each pair of beams."""
        entries = int(np.count_nonzero(self.rx.weights) * np.count_nonzero(self.tx.weights))
        most = min(_MOST_PATHS, entries // _ENTRIES_PER_PATH, len(start.gains) + most_new)
        paths, residual = self._settle(start.gains.copy(), start.turns.copy())
        growing = True
        while True:
            spectrum = self.rx.analysis @ residual @ self.tx.analysis.T
            count = len(paths.gains)
            if not growing or count >= most:
                return paths, spectrum
            i, j = divmod(int(power(spectrum).argmax()), spectrum.shape[1])
            if abs(spectrum[i, j]) < math.sqrt(self.threshold):
                return paths, spectrum
            gains, turns = np.empty(count + 1, complex), np.empty((2, count + 1))
            gains[:count], turns[:, :count] = paths.gains, paths.turns
            gains[count] = spectrum[i, j] * self.rx.scales[i] * self.tx.scales[j]
            turns[:, count] = self.rx.array.turns[i], self.tx.array.turns[j]
            paths, residual = self._settle(gains, turns)
            growing = len(paths.gains) > count

    def _settle(self, gains: ComplexArray, turns: RealArray) -> tuple[Paths, ComplexArray]:
        """Fit all paths together, dropping any that the others make needless."""
        rx, tx = self.rx, self.tx
        faintest = self.threshold / (rx.weights @ rx.weights * (tx.weights @ tx.weights))
        while len(gains):
            # A gain's own size is its prior, up to the whole channel's: close paths could
            # otherwise grow without end while they cancel.
            ridge = 1 / np.maximum(np.minimum(power(gains), 1), faintest)
            residual, significance = refine(self.z, rx.basis, tx.basis, gains, turns, ridge, _STEPS)
            weakest = significance.argmin()
            if significance[weakest] >= _KEPT * self.threshold:
                return Paths(gains, turns), residual
            others = np.arange(len(gains)) != weakest
            gains, turns = gains[others], np.ascontiguousarray(turns[:, others])
        return NO_PATHS, self.z
