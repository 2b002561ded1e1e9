"""The first stage: what the levels of each entry of G add to a Gaussian belief about it."""

import math

import numpy as np

from hil_receiver.estimators.adaptive.evidence import Evidence, weigh
from hil_receiver.estimators.adaptive.intervals import match_intervals
from hil_receiver.estimators.likelihood_kernel import interval_moments
from hil_receiver.estimators.schedule import Schedule, folded
from hil_receiver.observation import Observation
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.caching import cached_property
from hil_receiver.support.compiled import compiled, inlined, subroutine

_MOST_LEARNT = 0.9995  # share of a prior variance that one round may remove
_STRETCH = 264  # entries; a power of two would put the scratch rows on the same cache sets
_BETWEEN_LOGS = 16  # levels whose probabilities are multiplied first, which is short of underflow
_NONE = np.zeros(0)
_REVISIONS, _FEW_REPEATS, _SHARP = 2, 4, 0.4  # the last is σ against a converter's step


class Levels:
    """A frame in its schedule's slots. A level bounds the real or imaginary part of w·g + noise.

    turns    the quarter turn that took each slot's level to the first quadrant
    weights  w [repeats, num_rx, columns]; see `schedule.folded`. It includes the receive gains.
    evening  [num_rx]: each antenna's w and edges are scaled by this, so that one σ holds for all
    """

    def __init__(self, observation: Observation, schedule: Schedule, scale: float) -> None:
        self._observation, self._schedule = observation, schedule
        self.turns, self.weights = folded(observation, schedule)
        self.evening: RealArray = np.ones(len(observation.levels))
        if observation.antenna_noise_std is not None:
            # A chain that is said to have no noise at all would overrule the others.
            assert observation.noise_std is not None
            self.evening /= np.maximum(observation.antenna_noise_std / observation.noise_std, 0.03)
        rx, tx = observation.rx_array, observation.tx_array
        if rx.has_gains or tx.has_gains or scale != 1 or observation.antenna_noise_std is not None:
            self.weights *= (scale * math.sqrt(tx.mean_power) * rx.gains * self.evening)[:, None]
        self._edges: RealArray = _NONE
        self._step = (
            observation.adc.step
            if observation.adc.bits > 1
            else math.sqrt(observation.power * schedule.power)
        )
        if observation.adc.bits > 1 or observation.thresholds is not None:
            self._edges = self._stated_edges.ravel()

    @property
    def are_plain_signs(self) -> bool:
        """Whether each level says only that its part is positive."""
        return not len(self._edges)

    def constant(self) -> ComplexArray:
        """Return the pattern in G [num_rx, columns] that mimics an offset best.

        It has one row where all are alike, up to a factor.
        """
        if (
            self._observation.phases is None
            and self._observation.mask is None
            and not self._observation.rx_array.has_gains
        ):
            return self._schedule.constant
        return np.einsum("bij,bij->ij", self.turns, self.weights.conj())

    def move_thresholds(self, offsets: ComplexArray) -> None:
        """Take each antenna's thresholds to lie so far from those that were stated."""
        moved = (self.turns * (offsets * self.evening)[:, None]).view(float)
        self._edges = (self._stated_edges + moved).ravel()

    @cached_property
    def _stated_edges(self) -> RealArray:
        """The lower edges, and the upper ones unless they are all infinite, as for signs."""
        seen, edges = self._observation, np.zeros((1, 1, len(self.evening), 1))
        if seen.adc.bits > 1:
            first_quadrant = self._schedule.gather(seen.levels) * self.turns
            edges = np.array(seen.adc.intervals(first_quadrant.astype(complex).view(float)))
        if seen.thresholds is not None:
            each = seen.thresholds.reshape(len(self.evening), -1).astype(complex)
            each = self._schedule.gather(each) if each.shape[1] > 1 else each
            edges = edges + (self.turns * each).view(float)
        return edges * self.evening[:, None]

    def linearise(
        self,
        mean: ComplexArray,
        variance: RealArray,
        sigma: float,
        columns: RealArray,
        tally: bool = False,
    ) -> tuple[ComplexArray, RealArray, RealArray, float, float]:
        """Return z, rows and columns such that z = rows·G·columns + CN(0, 1) stands for the levels.

        This is the posterior for the prior CN(mean, variance), with that prior divided out again.
        A weight for each row and column keeps both low rank and paths intact. It is zero where
        nothing was measured, and low where the converters saturate. The columns' weights are
        fitted if `columns` is empty. Then comes a scoring step for σ², and with `tally`
        the levels' log-probability.
        """
        factors = np.empty(4 * self.weights.size) if tally or self._is_sharp(sigma) else _NONE
        shifts, learnt, noise_step, nats = self._absorbed(mean, variance, sigma, factors)
        rows, cols = np.empty(len(mean)), np.empty(mean.shape[1])
        _divide_out(shifts, learnt, mean, variance, columns, rows, cols)
        return shifts, rows, cols, noise_step, nats

    def evidence(self, mean: ComplexArray, variance: RealArray, sigma: float) -> Evidence:
        """Return what the levels say against the model, given that belief."""
        factors = np.empty(4 * self.weights.size)
        nats = self._absorbed(mean, variance, sigma, factors)[3]
        slots, count = (
            (self.weights, self.turns, self._schedule.pilots),
            self._schedule.training.num_pilots,
        )
        return weigh(slots, factors, (mean, variance), count, nats)

    def clipped_parts(self) -> float:
        """Return how many of an entry's two parts clip in every repeat, on average."""
        present = self.weights != 0
        clipped = np.isinf(self._stated_edges[-1]).reshape(*present.shape, 2).sum(axis=3) * present
        return float(np.mean(clipped.sum(axis=0) // np.maximum(present.sum(axis=0), 1)))

    def _is_sharp(self, sigma: float) -> bool:
        """Whether an entry has so many levels with so little noise that one pass misjudges it."""
        return len(self.weights) > _FEW_REPEATS and sigma < _SHARP * self._step

    def _absorbed(
        self, mean: ComplexArray, variance: RealArray, sigma: float, factors: RealArray
    ) -> tuple[ComplexArray, RealArray, float, float]:
        results = np.empty(mean.shape, complex), np.empty(mean.shape)
        figures = _absorb(self.weights, self._edges, mean, variance, sigma, factors, results)
        if self._is_sharp(sigma):
            _revise(self.weights, self._edges, mean, variance, sigma, factors, results)
        return results + figures


@compiled
def _divide_out(
    shifts: ComplexArray,
    learnt: RealArray,
    mean: ComplexArray,
    variance: RealArray,
    columns: RealArray,
    rows: RealArray,
    cols: RealArray,
) -> None:
    """Write the weights `rows` and `cols`, and z in the place of the shifts."""
    _fit_precisions(learnt, variance, columns, rows, cols)
    for i in range(len(rows)):
        for j in range(len(cols)):
            w, shift = rows[i] * cols[j], shifts[i, j]
            factor = w + 1 / (w * variance[i, j]) if w > 1e-30 else 0.0
            shifts[i, j] = complex(
                w * mean[i, j].real + factor * shift.real, w * mean[i, j].imag + factor * shift.imag
            )


@subroutine
def _fit_precisions(
    learnt: RealArray, variance: RealArray, columns: RealArray, rows: RealArray, cols: RealArray
) -> None:
    """Write weights w = rows·cols that would teach each row as much as was `learnt` there.

    A weight teaches the share v·w²/(1 + v·w²) of a variance v. The columns are matched too, unless
    they are given. Each step is exact where the variances are alike.
    """
    num_rows, num_columns = learnt.shape
    sums = np.empty((3, num_columns))
    for j in range(num_columns):
        cols[j] = columns[j] ** 2 if len(columns) else 0.0
        for i in range(0 if len(columns) else num_rows):
            cols[j] = max(cols[j], learnt[i, j] > 1e-300)
    for i in range(num_rows):
        total = 0.0
        for j in range(num_columns):
            total += variance[i, j]
        rows[i] = num_columns / total
    for _ in range(3):
        for j in range(num_columns):
            sums[0, j] = sums[1, j] = sums[2, j] = 0.0
        for i in range(num_rows):
            wanted = taught = count = 0.0
            for j in range(num_columns):
                odds = variance[i, j] * rows[i] * cols[j]
                wanted, taught = wanted + learnt[i, j], taught + odds / (1 + odds)
                count += odds > 0
            rows[i] *= _odds_ratio(wanted, taught, count)
            for j in range(0 if len(columns) else num_columns):
                odds = variance[i, j] * rows[i] * cols[j]
                sums[0, j] += learnt[i, j]
                sums[1, j] += odds / (1 + odds)
                sums[2, j] += odds > 0
        for j in range(0 if len(columns) else num_columns):
            cols[j] *= _odds_ratio(sums[0, j], sums[1, j], sums[2, j])
    mean = 1e-300
    for j in range(num_columns):
        mean += cols[j] / num_columns
    for j in range(num_columns):
        cols[j] = math.sqrt(cols[j] / mean)
    for i in range(num_rows):
        rows[i] = math.sqrt(rows[i] * mean)


@inlined
def _odds_ratio(wanted: float, taught: float, count: float) -> float:
    if not taught > 0:
        return 0.0
    wanted = min(wanted, _MOST_LEARNT * count)
    return wanted / (count - wanted) * max(count - taught, 1e-9) / taught


@compiled
def _absorb(
    weights: ComplexArray,
    edges: RealArray,
    mean: ComplexArray,
    variance: RealArray,
    sigma: float,
    factors: RealArray,
    results: tuple[ComplexArray, RealArray],
) -> tuple[float, float]:
    """Write how far each entry's mean moves and the share of its variance that goes.

    Levels are absorbed one at a time by matching moments, with a 2×2 covariance for (Re, Im).
    Each takes a few passes over a stretch of entries, so that they vectorise. `edges` is
    [lower and upper, *weights.shape, I and Q], flat. Signs have no upper, and plain ones neither.
    Unless `factors` is empty, it gets each level as a Gaussian factor: first the slopes of their
    logarithms at zero, then their precisions. Return σ²'s step, and with `factors` the levels'
    log-probability.
    """
    blocks, size = len(weights), mean.size
    shifts, learnt = results
    means, variances, count_all = mean.reshape(size), variance.reshape(size), 2 * weights.size
    flat = weights.reshape(weights.size)
    rows = np.empty((18, _STRETCH))
    re, im, xx, xy, yy, joint = rows[0], rows[1], rows[2], rows[3], rows[4], rows[5]
    xs, ys, present, cx, cy, scales = rows[6], rows[7], rows[8], rows[9], rows[10], rows[11]
    centres, lower, upper = rows[12], rows[13], rows[14]
    moments = gradients, curvatures, chances = rows[15], rows[16], rows[17]
    bounded = len(edges) > count_all
    score, information, nats = 0.0, 1e-300, 0.0
    for start in range(0, size, _STRETCH):
        count = min(_STRETCH, size - start)
        for n in range(count):
            re[n], im[n], joint[n] = means[start + n].real, means[start + n].imag, 1.0
            xx[n], xy[n], yy[n] = variances[start + n] / 2, 0.0, variances[start + n] / 2
        for level in range(2 * blocks):
            first, part = (level >> 1) * size + start, level & 1
            w, at = flat[first:], np.uintp(2 * first + part)
            for n in range(count):
                x, y = w[n].real, w[n].imag
                xs[n], ys[n] = y if part else x, x if part else -y
            for n in range(count):
                x, y = xs[n], ys[n]
                u, v = xx[n] * x + xy[n] * y, xy[n] * x + yy[n] * y
                scale = scales[n] = 1 / math.sqrt(sigma * sigma + u * x + v * y)
                cx[n], cy[n], centres[n] = u * scale, v * scale, (re[n] * x + im[n] * y) * scale
            for n in range(count):
                present[n], lower[n] = 1.0 if abs(xs[n]) + abs(ys[n]) > 0 else 0.0, -centres[n]
            for n in range(count if len(edges) else 0):  # a missing level is not an extreme one
                lower[n] += edges[at + np.uintp(2 * n)] * scales[n] * present[n]
            for n in range(count if bounded else 0):
                edge = edges[at + np.uintp(count_all + 2 * n)]
                upper[n] = edge * scales[n] - centres[n] if present[n] else math.inf
            nats += match_intervals(lower[:count], upper[: count * bounded], moments)
            for n in range(count if len(edges) else 0):
                square = scales[n] * scales[n] * present[n]
                score += (gradients[n] * gradients[n] - curvatures[n]) * square
                information += (curvatures[n] * square) ** 2
            if len(factors):
                slopes, precisions = lower, upper  # which have served
                for n in range(count):
                    scale, curvature = scales[n], curvatures[n]
                    factor = present[n] * scale / (1 - curvature * (1 - (sigma * scale) ** 2))
                    slopes[n] = factor * (gradients[n] + curvature * centres[n])
                    precisions[n] = factor * curvature * scale
                    joint[n] *= chances[n] if present[n] else 1.0
                for n in range(count):
                    factors[at + np.uintp(2 * n)] = slopes[n]
                    factors[at + np.uintp(count_all + 2 * n)] = precisions[n]
                if (2 * blocks - 1 - level) % _BETWEEN_LOGS == 0:
                    for n in range(count):
                        nats, joint[n] = nats + math.log(joint[n]), 1.0
            for n in range(count):  # a missing level has w = 0, and so changes nothing
                re[n] += gradients[n] * cx[n]
                im[n] += gradients[n] * cy[n]
            for n in range(count):
                u, v, curvature = cx[n], cy[n], curvatures[n]
                xx[n] -= curvature * u * u
                xy[n] -= curvature * u * v
                yy[n] -= curvature * v * v
        for n in range(count):
            shifts.flat[start + n] = complex(re[n], im[n]) - means[start + n]
            learnt.flat[start + n] = max(1 - (xx[n] + yy[n]) / variances[start + n], 0.0)
    return score / information, nats


@compiled
def _revise(
    weights: ComplexArray,
    edges: RealArray,
    mean: ComplexArray,
    variance: RealArray,
    sigma: float,
    factors: RealArray,
    results: tuple[ComplexArray, RealArray],
) -> None:
    """Match each level's factor again, now that the others are in. `results` follow."""
    (repeats, rows, columns), count = weights.shape, 2 * weights.size
    shifts, learnt = results
    for i in range(rows):
        for j in range(columns):
            # The posterior's precision matrix, and that times its mean.
            xx = yy = prior = 2 / variance[i, j]
            xy, re, im = 0.0, prior * mean[i, j].real, prior * mean[i, j].imag
            for sweep in range(1 + _REVISIONS):
                for level in range(2 * repeats):
                    w, part = weights[level >> 1, i, j], level & 1
                    x, y = (w.imag, w.real) if part else (w.real, -w.imag)
                    at = 2 * (((level >> 1) * rows + i) * columns + j) + part
                    slope, precision = factors[at], factors[count + at]
                    if sweep and w != 0:
                        inverse = 1 / (xx * yy - xy * xy)
                        u, v = (yy * x - xy * y) * inverse, (xx * y - xy * x) * inverse
                        spread = u * x + v * y
                        rest = 1 / max(1 - precision * spread, 1e-9)
                        scale = 1 / math.sqrt(sigma * sigma + spread * rest)
                        centre = (u * re + v * im - slope * spread) * rest * scale
                        lower = edges[at] if len(edges) else 0.0
                        upper = edges[count + at] if len(edges) > count else math.inf
                        gradient, curvature = interval_moments(
                            lower * scale - centre, upper * scale - centre
                        )
                        factor = scale / (1 - curvature * (1 - (sigma * scale) ** 2))
                        factors[at] = factor * (gradient + curvature * centre)
                        factors[count + at] = factor * curvature * scale
                        slope, precision = factors[at] - slope, factors[count + at] - precision
                    xx, xy, yy = (
                        xx + precision * x * x,
                        xy + precision * x * y,
                        yy + precision * y * y,
                    )
                    re, im = re + slope * x, im + slope * y
            inverse = 1 / (xx * yy - xy * xy)
            shifts[i, j] = complex(yy * re - xy * im, xx * im - xy * re) * inverse - mean[i, j]
            learnt[i, j] = (
                max(1 - (xx + yy) * inverse / variance[i, j], 0.0) if xx + yy > 2 * prior else 0.0
            )
