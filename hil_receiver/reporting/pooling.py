"""A mean over frames or trials, and how far it may be off."""

import math

import numpy as np

NORMAL_REACH = 1.959964  # standard deviations, at 95%
_MOST_STRETCHES = 64  # kept in memory; each doubles in length as the frames go on
_COMPARED = 5  # stretches; so few are long enough to outlast slow fading
_ALIKE = 2.37  # χ²(4)/4 at 95%: five stretches of independent frames seldom vary more


class PooledMean:
    """Σ totals / Σ sizes over frames, in constant memory.

    Frames that are `in_sequence` may be alike, as those of a moving scene are.
    """

    def __init__(self, in_sequence: bool = True) -> None:
        self.count, self.total, self.size = 0, 0.0, 0.0
        self._in_sequence, self._first = in_sequence, 0.0
        self._squares = self._products = self._sizes_squared = 0.0
        self._stretches: list[list[float]] = []
        self._length = 1

    def add(self, total: float, size: float = 1) -> None:
        if not self.count:
            self._first = total / size
        rest = total - self._first * size  # squares about the first frame's mean keep their digits
        self._squares += rest * rest
        self._products += rest * size
        self._sizes_squared += size * size
        if self.count == self._length * _MOST_STRETCHES:
            self._stretches = np.reshape(self._stretches, (-1, 2, 2)).sum(axis=1).tolist()
            self._length *= 2
        if self.count % self._length == 0:
            self._stretches.append([0.0, 0.0])
        self._stretches[-1][0] += total
        self._stretches[-1][1] += size
        self.count, self.total, self.size = self.count + 1, self.total + total, self.size + size

    @property
    def mean(self) -> float:
        return self.total / self.size

    def reach(self) -> float | None:
        """Return half the width of Student's 95% interval, or None for one frame.

        For G frames of totals s and sizes n, the mean m has variance Σ(s − n·m)²/(Σn)² · G/(G − 1).
        Where long stretches vary more than that explains, they take the place of the frames. This
        is the method of batch means.
        """
        from scipy.special import stdtrit

        if self.count < 2:
            return None
        shift, count = self.mean - self._first, self.count
        spread = self._squares - 2 * shift * self._products + shift**2 * self._sizes_squared
        variance = max(spread, 0.0) * count / (count - 1)
        if self._in_sequence and count >= 2 * _COMPARED:
            parts = np.array_split(np.array(self._stretches) @ [1, -self.mean], _COMPARED)
            between = sum(part.sum() ** 2 for part in parts) * _COMPARED / (_COMPARED - 1)
            if between > _ALIKE * variance:
                variance, count = between, _COMPARED
        return float(stdtrit(count - 1, 0.975)) * math.sqrt(variance) / self.size
