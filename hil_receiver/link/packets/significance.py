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
_MOST_CHAINS, _FEW_CHAINS = 16, 2  # sixteen find a Wi-Fi preamble far below where it is of use
_MOST_UNKNOWNS = 256  # their covariance is factorised, which takes a few milliseconds
# The residual shows only part of any excess. A shifted copy overlaps it by half on average, and the
# fit has taken some away. At 2, repeated OFDM symbols still give nine false packets in 10⁷ samples.
_OVERLAP = 3.0
_BINS_AT_A_TIME = 2048  # so that memory stays small for a long waveform


def is_packet(fit: Projection, taps: int, offsets: float) -> bool:
    """Judge a fit of `taps` taps, chosen among `offsets` independent carrier offsets."""
    # Each number of taps gets a share of the false alarms, and the shares add up to 1.
    allowed = FALSE_ALARMS / (offsets * taps * (taps + 1))
    most = min(max(_MOST_UNKNOWNS // len(fit.basis), 1), _MOST_CHAINS)
    if _beyond_chance(fit, most, allowed):
        return True
    # At a high SNR all chains have the same distortion, so a short waveform shows best on a few.
    return min(len(fit.samples), most) > 2 * _FEW_CHAINS and _beyond_chance(
        fit, _FEW_CHAINS, allowed / 4
    )


def _beyond_chance(fit: Projection, most: int, allowed: float) -> bool:
    """Whether `most` of the chains would fit so well with a probability under `allowed`."""
    from scipy.special import betaincinv

    rank, count = energy(fit.basis), fit.samples.shape[1]
    chosen = np.linspace(0, len(fit.samples) - 1, min(len(fit.samples), most)).round().astype(int)
    residual, values = fit.residual[chosen], fit.coefficients[chosen].reshape(-1)
    spare = len(chosen) * (count - rank)
    if not energy(residual) > 1e-9 * energy(values):
        return bool(values.any())
    white = energy(residual) / spare
    needed = spare * (1 / betaincinv(spare, len(chosen) * rank, allowed) - 1)
    # Real traffic against a real waveform puts all of its chance into one of I and Q.
    needed *= 1 + _impropriety(residual) * _impropriety(fit.basis)
    if energy(values) < needed * white:
        return False
    size = fast_size(2 * count)
    left = np.fft.fft(residual, size) / np.sqrt(size * (count - rank))
    right = np.fft.fft(fit.basis, size).conj()
    # The covariance along the values alone gives a lower bound, which settles a strong packet.
    along = energy(np.sum(left * (fit.coefficients[chosen].conj() @ right), axis=0))
    if energy(values) ** 2 > needed * (_OVERLAP * along + white * energy(values)):
        return True
    powers, directions = np.linalg.eigh(_covariance(left, right))
    powers = white + _OVERLAP * np.maximum(powers - white, 0)
    return bool(np.sum(np.abs(values @ directions.conj()) ** 2 / powers) > needed)


def _covariance(left: ComplexArray, right: ComplexArray) -> ComplexArray:
    """Return Σ z·zᴴ over the bins, where z holds the product of each pair of spectra."""
    total = np.zeros((len(left) * len(right),) * 2, complex)
    for first in range(0, left.shape[1], _BINS_AT_A_TIME):
        bins = slice(first, first + _BINS_AT_A_TIME)
        products = (left[:, None, bins] * right[:, bins]).reshape(len(total), -1)
        total += products @ products.conj().T
    return total


def _impropriety(rows: ComplexArray) -> float:
    """Return |Σx²|/Σ|x|² beyond chance: 1 for real values times a phasor, and 0 for noise."""
    ratios = np.abs((rows**2).sum(axis=1)) / ((np.abs(rows) ** 2).sum(axis=1) + 1e-300)
    return max(float(ratios.mean()) - 2 / rows.shape[1] ** 0.5, 0.0)
