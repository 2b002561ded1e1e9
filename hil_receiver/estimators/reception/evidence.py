"""What the data's levels say about the channel, given the present belief about the symbols.

The gradient is that of the levels' likelihood with the symbols summed out, as in bilinear AMP
(Parker, Schniter and Cevher, 2014). Its curvature is far from equal in all directions, and the
priors take only one precision for each antenna and beam. So that precision is chosen to give the
right total error, and the steps are shortened to suit the steepest direction.
"""

from typing import NamedTuple

import numpy as np

from hil_receiver.estimators.detection.blocks import BlockBelief, spectrum, waveform
from hil_receiver.support.array_types import ComplexArray, RealArray

_TINY = 1e-100
_LEAST_SHARE = 0.05  # of the curvature, which keeps a difference of two near numbers positive


class DataEvidence(NamedTuple):
    """About the taps [taps, num_rx, streams] from the symbols to the converters.

    gradient   of the log-likelihood
    curvature  each antenna's, summed over the samples, and for symbols that are known
    gram       the mean of x·xᴴ over the symbols' estimates
    uneven     [num_rx, 2·streams]: the curvature's eigenvalues along the streams' own gains and
               phases, against `curvature`. Saturated converters say little of an antenna's gain.
    mixing     the share of the curvature that is left along mixtures of the streams, which the
               unknown symbols can partly undo
    score      each level's gradient, [num_rx, samples], and `slopes` its slope, [blocks, num_rx]
    efficiency  a symbol's precision, against what it would be without the other symbols
    """

    gradient: ComplexArray
    curvature: RealArray
    gram: ComplexArray
    uneven: RealArray
    mixing: float
    score: ComplexArray
    slopes: RealArray
    efficiency: float

    def discounts(self, known: RealArray, learnt: RealArray) -> tuple[RealArray, RealArray]:
        """Return each antenna's usable share of the curvature, and the longest safe step.

        `known` is the precision of an entry without the data, and `learnt` what `curvature` adds.
        """
        taps, num_rx, streams = self.gradient.shape

        def error(share: float) -> RealArray:
            along = 1 / (known[:, None] + share * learnt[:, None] * self.uneven)
            return along.mean(axis=1) / taps + (1 - 1 / taps) / (known + share * learnt)

        mixtures = min(streams / num_rx, 1)
        precision = 1 / ((1 - mixtures) * error(1) + mixtures * error(self.mixing))
        steepest = known + learnt * np.maximum(self.uneven[:, -1], 1)
        return np.maximum(precision - known, 0) / (learnt + _TINY), precision / steepest


def weigh(belief: BlockBelief, num_taps: int) -> DataEvidence:
    """Match the symbols' sites once, and return what the levels then say."""
    precision, variance = belief.match_symbols()
    signal, signal_variance, coupling = belief.signal()
    score, sites, symbols = belief.score(signal), belief.level_precision[:, 0], belief.mean
    (blocks, length, streams), num_rx = symbols.shape, sites.shape[1]
    gradient = spectrum(score).transpose(1, 2, 0) @ symbols.conj().swapaxes(0, 1)
    gradient -= np.einsum("bm,bfmk->fmk", sites, coupling)
    gradient = np.fft.ifft(gradient, axis=0, norm="forward")[:num_taps]

    flat = symbols.reshape(-1, streams)
    gram = flat.T @ flat.conj() / len(flat)
    energy = np.sum(np.abs(symbols) ** 2, axis=(1, 2))
    slopes = sites * (1 - sites * signal_variance[:, 0])
    # An equalised symbol is x + noise. With κ the slope of its estimate, a mixture of two streams
    # has the curvatures 1 − κ ± κ²/(precision·|estimate|²). For Gaussian symbols one would be 0.
    slope = float(np.mean(precision * variance))
    own = max(1 - slope, _LEAST_SHARE)
    mutual = slope**2 / (np.mean(precision) * energy.mean() / (length * streams) + _TINY)
    mixing = own - min(mutual, (1 - _LEAST_SHARE) * own) ** 2 / own
    absorbed = min(min(streams / num_rx, 1) * slope, 1 - _LEAST_SHARE)  # which `slopes` has lost
    curvature = energy @ slopes / (energy.sum() + _TINY) * (blocks * length / (1 - absorbed))
    alone = np.mean(sites @ np.mean(np.abs(belief.response) ** 2, axis=0))
    efficiency = float((1 + np.mean(precision)) / (1 + alone))
    by_antenna, uneven = score.reshape(-1, num_rx).T, _unevenness(belief)
    return DataEvidence(gradient, curvature, gram, uneven, mixing, by_antenna, slopes, efficiency)


def _unevenness(belief: BlockBelief) -> RealArray:
    """Return the eigenvalues of each antenna's curvature, against those of equal levels."""
    response = belief.response
    directions = response / np.sqrt(np.mean(np.abs(response) ** 2, axis=0) + _TINY)
    parts = waveform(directions * belief.mean[:, :, None]) * belief.phasors[..., None]
    num_rx, streams = parts.shape[2:]
    parts = parts.reshape(-1, num_rx, streams).swapaxes(0, 1).conj()
    rows = np.ascontiguousarray(np.concatenate([parts, 1j * parts], axis=1)).view(float)
    weights = belief.curvatures.reshape(-1, num_rx, 2).transpose(1, 2, 0).reshape(num_rx, -1)
    present = np.mean(belief.phasors != 0, axis=(0, 1))[:, None]
    weights = weights * (present / (weights.mean(axis=1, keepdims=True) + _TINY))
    even, uneven = rows.mT @ rows, (rows.mT * weights[:, None]) @ rows
    ridge = np.multiply.outer(1e-6 * np.trace(even, 0, 1, 2) + _TINY, np.eye(2 * streams))
    whitening = np.linalg.inv(np.linalg.cholesky(even + ridge))
    return np.maximum(np.linalg.eigvalsh(whitening @ (uneven + ridge) @ whitening.mT), 0)
