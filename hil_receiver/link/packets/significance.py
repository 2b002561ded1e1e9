"""Whether a match is a packet, at a stated rate of false alarms.

In white noise, the share of the energy that d of n unknowns explain is Beta(d, n − d). Other
traffic is not white, and it reaches every chain, so it explains more by chance. The fit's residual
shows how much more: its spectrum gives the covariance that the fitted values would have without a
packet. Each direction in which that exceeds white noise is scaled back before the test.
"""

import numpy as np

from hil_receiver.link.packets.fit import Projection, energy
from hil_receiver.link.sync import fast_size
from hil_receiver.support.array_types import ComplexArray

FALSE_ALARMS = 3e-8  # for each sample searched; a third of the rate that is promised
MOST_TAPS = 8  # in the test; a packet's strongest taps are enough to tell it from chance
_MOST_CHAINS = 16  # more would add unknowns but no evidence, where all hear the same distortion
_MOST_UNKNOWNS = 256  # their covariance is factorised, which takes a few milliseconds
_BINS_AT_A_TIME = 2048


def is_packet(fit: Projection, taps: int, offsets: float) -> bool:
    """Judge a fit of `taps` taps, chosen among `offsets` independent carrier offsets."""
    # Each number of taps gets a share of the false alarms, and the shares add up to 1.
    return chance(fit) < FALSE_ALARMS / (offsets * taps * (taps + 1))


def chance(fit: Projection) -> float:
    """Return the probability that noise or other traffic would fit this well."""
    from scipy.special import betainc

    rank, count = energy(fit.basis), fit.samples.shape[1]
    most = min(max(_MOST_UNKNOWNS // len(fit.basis), 1), _MOST_CHAINS)
    chosen = np.linspace(0, len(fit.samples) - 1, min(len(fit.samples), most)).round().astype(int)
    residual, values = fit.residual[chosen], fit.coefficients[chosen].reshape(-1)
    spare = len(chosen) * (count - rank)
    if not energy(residual) > 1e-9 * energy(values):
        return 0.0 if values.any() else 1.0
    white = energy(residual) / spare
    powers, directions = np.linalg.eigh(_covariance(residual, fit.basis) / (count - rank))
    explained = np.sum(np.abs(values @ directions.conj()) ** 2 / np.maximum(powers, white))
    # Real traffic against a real waveform puts all of its chance into one of I and Q.
    explained /= 1 + _impropriety(residual) * _impropriety(fit.basis)
    return float(betainc(spare, len(chosen) * rank, spare / (spare + explained)))


def _covariance(residual: ComplexArray, basis: ComplexArray) -> ComplexArray:
    """Return Σ over all shifts of z·zᴴ, where z holds each chain's correlation with each row."""
    size = fast_size(2 * basis.shape[1])
    left, right = np.fft.fft(residual, size), np.fft.fft(basis, size).conj()
    total = np.zeros((len(left) * len(right),) * 2, complex)
    for first in range(0, size, _BINS_AT_A_TIME):
        bins = slice(first, first + _BINS_AT_A_TIME)
        products = (left[:, None, bins] * right[:, bins]).reshape(len(total), -1)
        total += products @ products.conj().T
    return total / size


def _impropriety(rows: ComplexArray) -> float:
    """Return |Σx²|/Σ|x|² beyond chance: 1 for real values times a phasor, and 0 for noise."""
    ratios = np.abs((rows**2).sum(axis=1)) / ((np.abs(rows) ** 2).sum(axis=1) + 1e-300)
    return max(float(ratios.mean()) - 2 / rows.shape[1] ** 0.5, 0.0)
