"""Passes over the measurements that give the likelihood's gradient at G, which is in units of σ.

A rough pass serves the iterations, and a precise one the figures that are reported. Signs have both
in vector lanes. Levels and thresholds have both in the scalar pass, which also takes signs far out
in the tail. Each leaves the gradient and curvature multiplied by `shrink`, which keeps their powers
in float32.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from hil_receiver.estimators.frank_wolfe.vectors import clear
from hil_receiver.estimators.likelihood_kernel import (
    interval_moments,
    log_cdf,
    log_interval,
    probit_moments,
)
from hil_receiver.estimators.simd import (
    LANES,
    Lanes,
    fma,
    load,
    maximum,
    minimum,
    negate,
    splat,
    store,
    total,
)
from hil_receiver.support.array_types import ComplexArray, IntArray, RealArray
from hil_receiver.support.compiled import in_place, inlined, subroutine

# φ/Φ(x) ≈ (a·P(a))² with a = _TOP − x on [−4, _TOP]; zero above, a straight line below.
# A minimax fit: the error is under 0.5% of φ/Φ + 0.02 on that range, and under 2% beyond.
_TOP, _SPAN = 4.125, 8.125
_ROUGH = np.array(
    [-6.14950438e-5, 1.70480663e-3, -1.73766864e-2, 7.35351166e-2, -7.43561304e-2, 7.15378646e-2],
    np.float32,
)
_REACH, _DEGREE = 5.0, 17  # of the precise polynomials, which are good to 2e-5
# A level's rough gradient is piecewise linear in how far the mean lies outside its interval.
_INSIDE, _PIECES_PER_UNIT, _PIECES = 5.0, 6, 72
TABLE_SIZE = 4 * _PIECES


def _square_root_fit(function: Callable[[float], float]) -> RealArray:
    """Return P, highest power first, with P(x/_REACH)² ≈ function(x)."""
    fit = Chebyshev.interpolate(lambda xs: np.sqrt([function(_REACH * x) for x in xs]), _DEGREE)
    return fit.convert(kind=Polynomial).coef[::-1].astype(np.float32)


_PRECISE_RATIO = _square_root_fit(lambda x: probit_moments(x)[0])
_PRECISE_LOG = _square_root_fit(lambda x: -log_cdf(x))


@inlined
def tile_phasors(phasors: ComplexArray, slots: IntArray, row_length: int, tiles: RealArray) -> None:
    """Lay phasors out in the order of reading: [rows, width / LANES, blocks, 2, LANES]."""
    for i in range(phasors.shape[0]):
        for p in range(phasors.shape[1]):
            at = np.uintp(i * row_length + slots[p])
            tiles[at] = phasors[i, p].real
            tiles[at + np.uintp(LANES)] = phasors[i, p].imag


@inlined
def _polynomial(coefficients: RealArray, x: Lanes) -> Lanes:
    value = splat(coefficients[0])
    for k in range(1, len(coefficients)):
        value = fma(value, x, splat(coefficients[k]))
    return value


@inlined
def _rough_ratio(below_top: Lanes) -> Lanes:
    """Return φ/Φ at x = _TOP − below_top, without a branch or a division."""
    positive = maximum(below_top, splat(0.0))
    a = minimum(positive, splat(_SPAN))
    root = _polynomial(_ROUGH, a) * a
    return fma(root, root, positive - a)


@inlined
def rough_signs(
    tiles: RealArray,
    blocks: int,
    width: int,
    g: RealArray,
    gradient: RealArray,
    curvature: RealArray,
    shrink: float,
) -> None:
    """Work out each entry's gradient, and its curvature averaged over directions."""
    top, source = splat(_TOP), 0
    for i in range(len(g) // (2 * width)):
        for tile in range(width // LANES):
            at = 2 * i * width + tile * LANES
            gr, gi = load(g, at), load(g, at + width)
            sr = si = squares = splat(0.0)
            for _ in range(blocks):
                wr, wi = load(tiles, source), load(tiles, source + LANES)
                pr = _rough_ratio(fma(wi, gi, fma(negate(wr), gr, top)))
                pi = _rough_ratio(fma(negate(wr), gi, fma(negate(wi), gr, top)))
                re, im = fma(wr, pr, wi * pi), fma(wr, pi, negate(wi) * pr)
                sr, si, squares = sr + re, si + im, fma(re, re, fma(im, im, squares))
                source += 2 * LANES
            store(gradient, at, sr * splat(shrink))
            store(gradient, at + width, si * splat(shrink))
            # A bit at x with gradient p has curvature p·(x + p), which lies between 0 and 1.
            mean = splat(0.5) * fma(sr, gr, fma(si, gi, squares))
            mean = minimum(maximum(mean, splat(0.0)), splat(blocks))
            store(curvature, at - i * width, mean * splat(shrink))


@inlined
def precise_signs(
    tiles: RealArray, blocks: int, width: int, g: RealArray, gradient: RealArray, shrink: float
) -> float:
    """Work out the gradient, and return L; or NaN, if a bit lies beyond the polynomials' reach."""
    value, source, one, beyond = 0.0, 0, splat(1.0), splat(0.0)
    for i in range(len(g) // (2 * width)):
        for tile in range(width // LANES):
            at = 2 * i * width + tile * LANES
            gr, gi = load(g, at) * splat(1 / _REACH), load(g, at + width) * splat(1 / _REACH)
            sr = si = logs = splat(0.0)
            for _ in range(blocks):
                wr, wi = load(tiles, source), load(tiles, source + LANES)
                x, y = minimum(wr * gr - wi * gi, one), minimum(wr * gi + wi * gr, one)
                beyond = maximum(beyond, negate(minimum(x, y)) - one)
                pr, pi = _polynomial(_PRECISE_RATIO, x), _polynomial(_PRECISE_RATIO, y)
                pr, pi = pr * pr, pi * pi
                sr, si = sr + fma(wr, pr, wi * pi), si + (wr * pi - wi * pr)
                x, y = _polynomial(_PRECISE_LOG, x), _polynomial(_PRECISE_LOG, y)
                logs = fma(fma(x, x, y * y), fma(wr, wr, wi * wi), logs)
                source += 2 * LANES
            store(gradient, at, sr * splat(shrink))
            store(gradient, at + width, si * splat(shrink))
            value -= total(logs)
    return value if total(beyond) == 0 else math.nan


@inlined
def tabulate(step: float, table: RealArray) -> None:
    """Fill in each piece's first value and rise: for the inner levels, then for the outermost."""
    for k in range(2 * _PIECES):
        outside = k % _PIECES / _PIECES_PER_UNIT - _INSIDE
        table[2 * k] = interval_moments(outside, outside + step if k < _PIECES else math.inf)[0]
    for k in range(2 * _PIECES):
        start = 2 * k - 2 * (k % _PIECES == _PIECES - 1)  # the last piece continues the one before
        table[2 * k + 1] = table[start + 2] - table[start]


@inlined
def _rough_moments(table: RealArray, lower: float, upper: float) -> tuple[float, float]:
    position = ((lower if lower > -upper else -upper) + _INSIDE) * _PIECES_PER_UNIT
    position = position if position > 0 else 0.0
    piece = np.intp(position if position < _PIECES - 1 else _PIECES - 1)
    k = np.uintp(2 * (piece + _PIECES * (upper == math.inf)))
    rise = table[k + np.uintp(1)]
    sign = math.copysign(1.0, lower + upper)
    return sign * (table[k] + (position - piece) * rise), rise * _PIECES_PER_UNIT


@subroutine
@in_place
def scalar_levels(
    phasors: ComplexArray,
    edges: RealArray,
    tables: RealArray,
    places: IntArray,
    width: int,
    g: RealArray,
    gradient: RealArray,
    curvature: RealArray,
    shrink: float,
    precise: bool,
) -> float:
    """Work out the gradient and curvature, and return L if they are to be precise.

    `edges` is flat [rows, pilots, I or Q, lower or upper], in units of σ; or empty, for signs.
    `tables` holds one table for each row, or just one if they share it.
    """
    clear(gradient)
    clear(curvature)
    value = 0.0
    for i in range(phasors.shape[0]):
        table = tables[i * TABLE_SIZE * (len(tables) > TABLE_SIZE) :]
        for p in range(phasors.shape[1]):
            x, y = np.float64(phasors[i, p].real), -np.float64(phasors[i, p].imag)
            if x == 0 and y == 0:
                continue
            at = 2 * i * width + places[p]
            gr, gi, re, im, both = g[at], g[at + width], 0.0, 0.0, 0.0
            for part in range(2):
                mean = x * gr + y * gi
                lower, upper = -mean, math.inf
                if len(edges):
                    k = np.uintp(4 * (i * phasors.shape[1] + p) + 2 * part)
                    lower, upper = edges[k] - mean, edges[k + np.uintp(1)] - mean
                if precise:
                    first, second = interval_moments(lower, upper)
                    value += log_interval(lower, upper)
                else:
                    first, second = _rough_moments(table, lower, upper)
                re, im, both = re + first * x, im + first * y, both + second
                x, y = -y, x
            gradient[at] += shrink * re
            gradient[at + width] += shrink * im
            curvature[at - i * width] += shrink * both / 2
    return value
