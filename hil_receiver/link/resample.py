"""Changes the sample rate of a stream, chunk by chunk."""

from fractions import Fraction

import numpy as np

from hil_receiver.support.array_types import ComplexArray

_FILTER_REACH = 12  # samples at the lower rate; resample_poly's filter reaches 10


class Resampler:
    """Gives the same samples as resampling the whole stream at once, in constant memory."""

    def __init__(self, ratio: float, chains: int) -> None:
        fraction = Fraction(ratio).limit_denominator(2000)
        self._up, self._down = fraction.numerator, fraction.denominator
        self._margin = self._down * -(-_FILTER_REACH // min(self._up, self._down))
        self._held: ComplexArray = np.zeros((chains, self._margin), complex)

    def push(self, chunk: ComplexArray) -> ComplexArray:
        from scipy.signal import resample_poly  # slow to import, and rarely needed

        held = np.concatenate([self._held, chunk], axis=1)
        ready = max(held.shape[1] - 2 * self._margin, 0) // self._down * self._down
        self._held = held[:, ready:]
        if not ready:
            return held[:, :0]
        edge = self._margin * self._up // self._down
        block = held[:, : ready + 2 * self._margin]
        return resample_poly(block, self._up, self._down, axis=1)[:, edge:-edge]

    def finish(self) -> ComplexArray:
        return self.push(np.zeros((len(self._held), self._margin + self._down), complex))
