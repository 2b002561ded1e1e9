"""What the levels say against the model: score tests (Rao, 1948) for each way it may be wrong.

A level's score is the derivative of the log-evidence by a shift of its sample. Under the model the
scores have zero mean, a known variance, and no correlation between antennas or pilots. A fault
shifts the samples in some pattern, and so shows in the sum of the scores along that pattern.
"""

from typing import NamedTuple

import numpy as np

from hil_receiver.estimators.schedule import Schedule
from hil_receiver.support.array_types import ComplexArray, IntArray, RealArray
from hil_receiver.support.compiled import compiled

# The patterns. A constant is also weighed apart from all that each entry of G could mimic.
CONSTANT_I, CONSTANT_Q, DRIFT, GAIN, APART_I, APART_Q = range(6)
_MOST_ANTENNAS, _MOST_PILOTS = 64, 4096  # enough to show an interferer


class Evidence(NamedTuple):
    """Sums over one frame.

    nats         the log-probability of each entry's levels, as the other entries predict them
    scores       complex [num_rx, num_pilots], of I and Q as the converters have them
    along        [num_rx, patterns]: the scores' sum along each, and `information` its variance
    agreement    [num_rx, I and Q]: the mean of the signs that were measured
    excess       the sum of the squared scores less their variance, and `excess_variance` its own
    expected     the sum of the scores' variances, and `unfitted` that if nothing had been fitted
    neighbours   the sum of each score times the conjugate of the one before it, and its variance
    shared       over pairs of antennas: the squared inner products of their scores, what chance
                 would give, and the variance of that
    """

    nats: float
    scores: ComplexArray
    along: RealArray
    information: RealArray
    agreement: RealArray
    excess: float
    excess_variance: float
    expected: float
    unfitted: float
    neighbours: tuple[complex, float]
    shared: tuple[float, float, float]


def weigh(
    weights: ComplexArray,
    turns: ComplexArray,
    factors: RealArray,
    mean: ComplexArray,
    variance: RealArray,
    schedule: Schedule,
    nats: float,
) -> Evidence:
    """Return the evidence, from each level's Gaussian factor and the belief without them."""
    scores = np.zeros((len(mean), schedule.training.num_pilots), complex)
    sums, totals = _sums(weights, turns, factors, mean, variance, schedule.pilots, scores)
    some = np.ascontiguousarray(scores[:_MOST_ANTENNAS, :_MOST_PILOTS])
    powers = some.real**2 + some.imag**2
    products, chance = some @ some.conj().T, powers @ powers.T
    products.flat[:: len(some) + 1] = chance.flat[:: len(some) + 1] = 0
    shared = np.vdot(products, products).real, chance.sum(), 2 * np.vdot(chance, chance)
    flat, each = some.ravel(), powers.ravel()
    neighbours = complex(np.vdot(flat[:-1], flat[1:])), float(each[:-1] @ each[1:])
    return Evidence(
        nats, scores, sums[:, :6], sums[:, 6:12], sums[:, 12:], *totals, neighbours, shared
    )


@compiled
def _sums(
    weights: ComplexArray,
    turns: ComplexArray,
    factors: RealArray,
    mean: ComplexArray,
    variance: RealArray,
    pilots: IntArray,
    scores: ComplexArray,
) -> tuple[RealArray, tuple[float, float, float, float]]:
    """Fill in the scores. Return each antenna's sums, and the frame's.

    The variance of a sum along the pattern d is Σ τ·d² − hᵀ·C·h, where τ is each level's precision,
    C its entry's posterior covariance, and h = Σ τ·d·(the level's direction).
    """
    repeats, rows, columns = weights.shape
    count, middle = 2 * weights.size, (scores.shape[1] - 1) / 2
    sums, pulls = np.zeros((rows, 14)), np.empty((4, 2))
    excess = excess_variance = expected = unfitted = 0.0
    for i in range(rows):
        row, present = sums[i], 1e-300
        for j in range(columns):
            prior = 2 / variance[i, j]
            xx = xy = yy = 0.0
            re, im = prior * mean[i, j].real, prior * mean[i, j].imag
            for b in range(repeats):
                at, x, y = (
                    2 * ((b * rows + i) * columns + j),
                    weights[b, i, j].real,
                    weights[b, i, j].imag,
                )
                first, second = factors[count + at], factors[count + at + 1]
                xx += first * x * x + second * y * y
                xy += (second - first) * x * y
                yy += first * y * y + second * x * x
                re += factors[at] * x + factors[at + 1] * y
                im += factors[at + 1] * x - factors[at] * y
            inverse = 1 / ((xx + prior) * (yy + prior) - xy * xy)
            cxx, cxy, cyy = (yy + prior) * inverse, -xy * inverse, (xx + prior) * inverse
            g = complex(cxx * re + cxy * im, cxy * re + cyy * im)
            for k in range(4):
                pulls[k, 0] = pulls[k, 1] = 0.0
            for b in range(repeats):
                w, turn = weights[b, i, j], np.complex128(turns[b, i, j])
                if w == 0:
                    continue
                at, fitted, x, y = 2 * ((b * rows + i) * columns + j), w * g, w.real, w.imag
                first, second = factors[count + at], factors[count + at + 1]
                s, t = factors[at] - first * fitted.real, factors[at + 1] - second * fitted.imag
                scores[i, pilots[b, j]] = complex(s, t) * turn.conjugate()
                due = first * (1 - first * (cxx * x * x - 2 * cxy * x * y + cyy * y * y))
                other = second * (1 - second * (cxx * y * y + 2 * cxy * x * y + cyy * x * x))
                excess += s * s - due + t * t - other
                excess_variance += (s * s - due) ** 2 + (t * t - other) ** 2
                expected += due + other
                unfitted += first + second
                drift = complex(-fitted.imag, fitted.real) * (pilots[b, j] - middle)
                patterns = turn, complex(-turn.imag, turn.real), drift, w * mean[i, j]
                for k in range(4):
                    u, v = patterns[k].real, patterns[k].imag
                    row[k] += s * u + t * v
                    row[6 + k] += first * u * u + second * v * v
                    pulls[k, 0] += first * u * x + second * v * y
                    pulls[k, 1] += second * v * x - first * u * y
                    if k < 2:
                        row[4 + k] += s * u + t * v
                        row[10 + k] += first * u * u + second * v * v
                row[12] += turn.real + turn.imag
                row[13] += turn.real - turn.imag
                present += 1
            for k in range(4):
                u, v = pulls[k, 0], pulls[k, 1]
                row[6 + k] -= cxx * u * u + 2 * cxy * u * v + cyy * v * v
            # The same with the entry left free, as far as the nominal power allows.
            inverse, moved = 1 / ((xx + 2) * (yy + 2) - xy * xy), (g - mean[i, j]) * prior
            for k in range(2):
                u = ((yy + 2) * pulls[k, 0] - xy * pulls[k, 1]) * inverse
                v = ((xx + 2) * pulls[k, 1] - xy * pulls[k, 0]) * inverse
                row[4 + k] -= u * moved.real + v * moved.imag
                row[10 + k] -= u * pulls[k, 0] + v * pulls[k, 1] + 2 * (u * u + v * v)
        row[12] /= present
        row[13] /= present
    return sums, (excess, excess_variance, expected, unfitted)
