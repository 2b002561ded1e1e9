"""What a capture's 12-bit samples tell: the noise, the signal level and a reference channel.

None of it reaches an estimator, except the noise level and, with more than one bit, the ADC's step.
"""

from typing import NamedTuple

import numpy as np

from hil_receiver.link.layout import GUARD, KNOWN_AMPLITUDE, PREAMBLE, FrameLayout
from hil_receiver.link.level import Level, mean_power
from hil_receiver.link.lock import Lock
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.training import Training

_LEAST_SPARE = 16  # measurements beyond the unknowns, for their residual to show the noise
_SINGULAR = 1e-6
_LARGEST_PRODUCT = 2**12  # entries of A; a larger unitary training is inverted block by block


def read_slots(layout: FrameLayout, samples: ComplexArray, lock: Lock) -> ComplexArray:
    """Return the slots with the link's timing and phases undone, shape [chains, num_slots]."""
    return lock.read(samples, layout.slot_symbols) * layout.descrambler


def noise_power(layout: FrameLayout, samples: ComplexArray, lock: Lock) -> float:
    """Return the power in the quiet gap."""
    first, last = layout.quiet_symbols
    return mean_power(samples[:, round(lock.centre(first)) : round(lock.centre(last))])


def measure_level(
    layout: FrameLayout, samples: ComplexArray, lock: Lock, preamble: ComplexArray | None
) -> Level:
    """Measure the level; where the channel is synthetic, from the `preamble`'s symbols as read."""
    noise = noise_power(layout, samples, lock)
    if preamble is None or not layout.serial:
        at = lock.nearest(layout.pilot_symbols)
        return Level.of_pilots(samples.take(at, axis=1, mode="clip"), noise)
    # A synthetic channel leaves the preamble alone, so that gives the level even in deep noise.
    known = layout.known[GUARD : GUARD + PREAMBLE]
    return Level.measured(
        abs(np.vdot(known, preamble).item()) / (PREAMBLE * KNOWN_AMPLITUDE**2), noise
    )


class Reference(NamedTuple):
    """A least-squares channel, and its own expected error as a share of its energy, if known."""

    channel: ComplexArray
    floor: float | None


class LeastSquares:
    """Solves received ≈ H·A, where A holds the pilots at every delay.

    With noise of power N in each measurement, each row's error is N·tr((A·Aᴴ)⁻¹). N comes from the
    residual, which also holds distortion, echoes and phase noise.
    """

    def __init__(self, training: Training) -> None:
        self._training = training
        self._matrices: tuple[ComplexArray, ComplexArray] | None = None
        self._solvable = training.num_pilots >= training.width
        if not self._solvable:
            return
        if training.unitary and training.width * training.num_pilots > _LARGEST_PRODUCT:
            self._derotation = np.exp(-1j * training.offsets)
            self._counts = np.bincount(training.columns)
            self._amplification = float(np.sum(1 / self._counts)) / training.num_taps
            return
        pilots = training.block[:, training.columns] * np.exp(1j * training.offsets)
        left, values, right = np.linalg.svd(pilots, full_matrices=False)
        self._solvable = bool(values[-1] > _SINGULAR * values[0])
        if self._solvable:
            self._matrices = pilots, (right.conj().T / values) @ left.conj().T
            self._amplification = float(np.sum(values**-2.0))

    def fit(self, received: ComplexArray, noise_power: float | None = None) -> Reference | None:
        """Return the fit to received [num_rx, num_pilots], or None if the pilots cannot fix it.

        `noise_power` serves where there are too few pilots for a residual.
        """
        if not self._solvable:
            return None
        training, rows = self._training, len(received)
        if self._matrices is None:
            channel = training.to_channel(self._column_means(received))
            residual = received - training.receive(channel)
        else:
            stacked = received @ self._matrices[1]
            channel, residual = training.unstack(stacked), received - stacked @ self._matrices[0]
        spare = rows * (training.num_pilots - training.width)
        if spare >= _LEAST_SPARE:
            noise_power = float(np.vdot(residual, residual).real) / spare
        energy = float(np.vdot(channel, channel).real)
        if not energy > 0:
            return None
        if noise_power is None:
            return Reference(channel, None)
        return Reference(channel, min(noise_power * rows * self._amplification / energy, 1.0))

    def _column_means(self, received: ComplexArray) -> ComplexArray:
        """Average each entry of the pseudo-channel over the blocks."""
        training, derotated = self._training, received * self._derotation
        whole = training.num_pilots - training.num_pilots % training.width
        sums = derotated[:, :whole].reshape(len(received), -1, training.width).sum(axis=1)
        sums[:, training.columns[whole:]] += derotated[:, whole:]
        return sums / self._counts
