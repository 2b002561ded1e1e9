"""What a capture's 12-bit samples tell: the noise, the signal level and a reference channel.

None of it reaches an estimator, except the noise level.
"""

import math

import numpy as np

from hil_receiver.arrays import ComplexArray, IntArray
from hil_receiver.link.layout import GUARD, IF_CYCLES, PREAMBLE, QUIET, FrameLayout
from hil_receiver.link.level import Level, mean_power
from hil_receiver.link.sync import Lock
from hil_receiver.training import Training


def received_pilots(layout: FrameLayout, samples: ComplexArray, lock: Lock) -> ComplexArray:
    """Return the pilots with the link's timing and phases undone, shape [rows, num_pilots]."""
    pilots = _symbols(samples, lock, layout.pilot_symbols) * layout.scrambler.conj()
    return pilots.reshape(-1, layout.training.num_pilots)


def noise_power(samples: ComplexArray, lock: Lock) -> float:
    """Return the power in the quiet gap, less its edges, where filters ring."""
    first = GUARD + PREAMBLE
    return mean_power(samples[:, lock.indices[first + 4] : lock.indices[first + QUIET - 4]])


def measure_level(layout: FrameLayout, samples: ComplexArray, lock: Lock) -> Level:
    noise = noise_power(samples, lock)
    if not layout.serial:
        return Level.of_pilots(samples[:, lock.indices[layout.pilot_symbols]], noise)
    # A synthetic channel leaves the preamble alone, so that gives the level even in deep noise.
    preamble = np.arange(GUARD, GUARD + PREAMBLE)
    known = layout.known[preamble]
    gain = abs(np.vdot(known, _symbols(samples, lock, preamble))) / np.vdot(known, known).real
    return Level(float(gain), math.sqrt(noise / 2))


def least_squares(training: Training, received: ComplexArray) -> ComplexArray | None:
    """Return the H that best explains received ≈ H·S̃, or None without a whole block of pilots."""
    if training.num_pilots < training.num_tx:
        return None
    turned = received * np.exp(-1j * training.offsets)
    whole = training.num_pilots - len(training.partial_columns)
    sums = turned[:, :whole].reshape(len(turned), -1, training.num_tx).sum(axis=1)
    sums[:, training.columns[whole:]] += turned[:, whole:]
    return training.to_channel(sums / np.bincount(training.columns))


def _symbols(samples: ComplexArray, lock: Lock, symbols: IntArray) -> ComplexArray:
    """Read symbols at their exact centres, by a parabola through the three nearest samples."""
    at = lock.indices[symbols]
    late = lock.centres[symbols] - at
    turn = np.exp(2j * np.pi * (IF_CYCLES + lock.carrier_offset))
    before, after = samples[:, at - 1] * turn, samples[:, at + 1] / turn
    values = samples[:, at] * (1 - late**2) + late / 2 * (after * (late + 1) + before * (late - 1))
    return values * np.exp(-1j * lock.phases[symbols])
