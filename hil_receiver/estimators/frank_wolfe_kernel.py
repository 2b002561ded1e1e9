"""The Frank-Wolfe loop in vectorised float32.

Complex arrays are held in tiles: LANES real parts, then their imaginary parts. A matrix is
[rows, tiles a row, TILE] and the phasors are [rows, tiles a row, blocks, TILE], so that every pass
reads memory once, in order. Padding has phasor 0 and so never moves. G is held in units of σ.
"""

import math

import numpy as np

from hil_receiver.arrays import ComplexArray, IntArray, RealArray
from hil_receiver.compiled import compiled, subroutine
from hil_receiver.estimators.likelihood_kernel import log_cdf, probit_moments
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

TILE = 2 * LANES

# φ/Φ(x) ≈ (a·P(a))² with a = _TOP − x on [−4, _TOP]; zero above, a straight line below.
# A minimax fit: the error is under 0.5% of φ/Φ + 0.02 on that range, and under 2% beyond.
_TOP, _SPAN = 4.125, 8.125
_POLYNOMIAL = (
    -6.14950438e-5,
    1.70480663e-3,
    -1.73766864e-2,
    7.35351166e-2,
    -7.43561304e-2,
    7.15378646e-2,
)

# Warm-started, three power steps give the NMSE of a full SVD to within 0.1 dB. Late iterations
# need a better vertex to keep converging.
_POWER_STEPS, _COLD_POWER_STEPS, _MOST_POWER_STEPS = 3, 8, 24
# Each step applies AᴴA less this share of its top eigenvalue, which damps the crowd of
# eigenvalues just below. The last step is unshifted, so that v lies along Aᴴ·u.
_SHIFTS = (0.0, 0.3, 0.7)
_LANCZOS_STEPS = 40
# The slope is worked out from the bits again once the steps since the last time add up to this
# many σ on a typical entry, or to this number. The NMSE stays within 0.1 dB of the
# reference's.
_RENEWAL_TRAVEL, _RENEWAL_STEPS = 0.6, 8


@compiled
def frank_wolfe_batch(
    signs: ComplexArray,
    columns: IntArray,
    offsets: RealArray,
    sigmas: RealArray,
    beta: float,
    max_iterations: int,
    tolerance: float,
    out: ComplexArray,
) -> RealArray:
    """Run `_frank_wolfe` on each frame along the first axis, and return its figures in a row."""
    figures = np.empty((len(signs), 3))
    for k in range(len(signs)):
        figures[k, 0], figures[k, 1], figures[k, 2] = _frank_wolfe(
            signs[k], columns, offsets, sigmas[k], beta, max_iterations, tolerance, out[k]
        )
    return figures


@subroutine
def _frank_wolfe(
    signs: ComplexArray,
    columns: IntArray,
    offsets: RealArray,
    sigma: float,
    beta: float,
    max_iterations: int,
    tolerance: float,
    out: ComplexArray,
) -> tuple[int, float, float]:
    """Write Ĝ to `out` [num_rx, num_tx]; return the iterations, log-likelihood and duality gap.

    `signs` is complex64 [num_rx, num_pilots], turned back by any known phase and 0 where missing.
    """
    rows, cols = out.shape
    phasors, bits = _tile_phasors(signs, columns, offsets, cols)
    tiles = phasors.shape[1]
    g = np.zeros((rows, tiles, TILE), np.float32)
    slope = np.zeros((rows, tiles, TILE), np.float32)
    curvature = np.zeros((rows, tiles, LANES), np.float32)
    u = np.zeros(2 * rows, np.float32)
    v = np.zeros(tiles * TILE, np.float32)
    work = np.zeros(tiles * TILE, np.float32)
    generic = _generic_vector(cols, tiles)
    radius = beta / sigma
    typical = radius / math.sqrt(rows * cols)  # a vertex's RMS entry
    shrink = 1 / (1 + typical)  # keeps the slope's powers inside float32

    t, renewed, travel = 0, 0, math.inf
    while t < max_iterations:
        if travel > _RENEWAL_TRAVEL or t - renewed == _RENEWAL_STEPS:
            _renew(phasors, g, slope, curvature, shrink)
            renewed, travel = t, 0.0
        t += 1
        gamma = 2 / (t + 2)
        travel += gamma * typical
        # Without this nudge, a symmetric case can leave v orthogonal to the top singular vector.
        _add_scaled(v, 0.1 * gamma, generic)
        steps = _COLD_POWER_STEPS if t == 1 else min(_POWER_STEPS + t // 100, _MOST_POWER_STEPS)
        length = 0.0
        for remaining in range(steps - 1, -1, -1):
            length = _gram_product(slope, v, u, work)
            _add_scaled(work, -_SHIFTS[remaining % 3] * length, v)
            _rescale(work, v)
        reach = radius / math.sqrt(length) if length > 0 else 0.0
        gain = _step(g, slope, curvature, u, v, gamma, reach) / shrink
        # |L(0)| bounds |L| near the optimum, so the costly exact value is seldom needed.
        if 0 < gain < tolerance * bits * math.log(2):  # noqa: SIM102
            if gain < tolerance * -_exact_likelihood(phasors, g, slope, shrink)[0]:
                break

    value, inner = _exact_likelihood(phasors, g, slope, shrink)
    _add_scaled(v, 0.3, generic)
    gap = radius * _largest_singular_value(slope, v, u, work, min(rows, cols)) / shrink - inner
    for i in range(rows):
        for j in range(cols):
            tile, lane = j // LANES, j % LANES
            out[i, j] = sigma * complex(float(g[i, tile, lane]), float(g[i, tile, LANES + lane]))
    return t, value, max(gap, 0.0)


@subroutine
def _tile_phasors(
    signs: ComplexArray, columns: IntArray, offsets: RealArray, cols: int
) -> tuple[RealArray, int]:
    """Return `Observation.phasors()` in tiles, and the number of bits."""
    rows, pilots = signs.shape
    blocks = -(-pilots // cols)
    phasors = np.zeros((rows, -(-cols // LANES), blocks, TILE), np.float32)
    bits = 0
    for b in range(blocks):
        turn = (0.5 + 0.5j) * complex(math.cos(offsets[b * cols]), math.sin(offsets[b * cols]))
        for i in range(rows):
            for p in range(b * cols, min(pilots, (b + 1) * cols)):
                w = signs[i, p].conjugate() * turn
                tile, lane = columns[p] // LANES, columns[p] % LANES
                phasors[i, tile, b, lane] = w.real
                phasors[i, tile, b, LANES + lane] = w.imag
                bits += 2 * (w != 0)
    return phasors, bits


@subroutine
def _generic_vector(cols: int, tiles: int) -> RealArray:
    """Return a fixed unit vector with no symmetry: a chirp at an irrational rate."""
    vector = np.zeros(tiles * TILE, np.float32)
    for j in range(cols):
        at = j // LANES * TILE + j % LANES
        vector[at] = math.cos(j * j + 1) / math.sqrt(cols)
        vector[at + LANES] = math.sin(j * j + 1) / math.sqrt(cols)
    return vector


@subroutine
def _pull(below_top: Lanes) -> Lanes:
    """Return φ/Φ at x = _TOP − below_top, without a branch or a division."""
    positive = maximum(below_top, splat(0))
    a = minimum(positive, splat(_SPAN))
    p = splat(_POLYNOMIAL[0])
    for coefficient in _POLYNOMIAL[1:]:
        p = fma(p, a, splat(coefficient))
    root = p * a
    return fma(root, root, positive - a)


@subroutine
def _renew(
    phasors: RealArray, g: RealArray, slope: RealArray, curvature: RealArray, shrink: float
) -> None:
    """Work out each entry's slope from its bits, and its curvature, averaged over directions."""
    rows, tiles, blocks, _ = phasors.shape
    top, source = splat(_TOP), 0
    for tile in range(rows * tiles):
        gr, gi = load(g, tile * TILE), load(g, tile * TILE + LANES)
        sr = si = squares = splat(0)
        for _ in range(blocks):
            wr, wi = load(phasors, source), load(phasors, source + LANES)
            pr = _pull(fma(wi, gi, fma(negate(wr), gr, top)))
            pi = _pull(fma(negate(wr), gi, fma(negate(wi), gr, top)))
            re, im = fma(wr, pr, wi * pi), fma(wr, pi, negate(wi) * pr)
            sr, si, squares = sr + re, si + im, squares + fma(re, re, im * im)
            source += TILE
        store(slope, tile * TILE, sr * splat(shrink))
        store(slope, tile * TILE + LANES, si * splat(shrink))
        # A bit at x with pull p bends L by p·(x + p), which lies between 0 and 1.
        bend = splat(0.5) * fma(sr, gr, fma(si, gi, squares))
        bend = minimum(maximum(bend, splat(0)), splat(blocks))
        store(curvature, tile * LANES, bend * splat(shrink))


@subroutine
def _step(
    g: RealArray,
    slope: RealArray,
    curvature: RealArray,
    u: RealArray,
    v: RealArray,
    gamma: float,
    reach: float,
) -> float:
    """Move G by γ towards reach·u·vᴴ, and the slope along with it to first order.

    Return L's gain by the trapezoid rule, in the slope's units.
    """
    rows, tiles, _ = g.shape
    back, gain, tile = splat(-gamma), splat(0), 0
    for i in range(rows):
        ur, ui = splat(gamma * reach * u[2 * i]), splat(gamma * reach * u[2 * i + 1])
        for j in range(0, tiles * TILE, TILE):
            at, ease = tile * TILE, negate(load(curvature, tile * LANES))
            vr, vi = load(v, j), load(v, j + LANES)
            gr, gi = load(g, at), load(g, at + LANES)
            sr, si = load(slope, at), load(slope, at + LANES)
            dr = fma(ur, vr, fma(ui, vi, back * gr))
            di = fma(ui, vr, fma(negate(ur), vi, back * gi))
            new_sr, new_si = fma(ease, dr, sr), fma(ease, di, si)
            gain = gain + fma(dr, sr + new_sr, di * (si + new_si))
            store(g, at, gr + dr)
            store(g, at + LANES, gi + di)
            store(slope, at, new_sr)
            store(slope, at + LANES, new_si)
            tile += 1
    return total(gain) / 2


@subroutine
def _gram_product(a: RealArray, v: RealArray, u: RealArray, out: RealArray) -> float:
    """Set u = A·v, as (real, imaginary) pairs, and out = Aᴴ·u. Return ‖u‖²."""
    rows, width = a.shape[0], a.shape[1] * TILE
    for i in range(rows):
        re = im = cross_re = cross_im = splat(0)
        for j in range(0, width, TILE):
            ar, ai = load(a, i * width + j), load(a, i * width + j + LANES)
            vr, vi = load(v, j), load(v, j + LANES)
            re, cross_re = fma(ar, vr, re), fma(ai, vi, cross_re)
            im, cross_im = fma(ar, vi, im), fma(ai, vr, cross_im)
        u[2 * i], u[2 * i + 1] = total(re - cross_re), total(im + cross_im)
    for j in range(0, width, TILE):
        re = im = cross_re = cross_im = splat(0)
        for i in range(rows):
            ar, ai = load(a, i * width + j), load(a, i * width + j + LANES)
            ur, ui = splat(u[2 * i]), splat(u[2 * i + 1])
            re, cross_re = fma(ar, ur, re), fma(ai, ui, cross_re)
            im, cross_im = fma(ar, ui, im), fma(ai, ur, cross_im)
        store(out, j, re + cross_re)
        store(out, j + LANES, im - cross_im)
    return _dot(out, v)


@subroutine
def _dot(a: RealArray, b: RealArray) -> float:
    sums = splat(0)
    for j in range(0, len(a), LANES):
        sums = fma(load(a, j), load(b, j), sums)
    return total(sums)


@subroutine
def _add_scaled(target: RealArray, factor: float, other: RealArray) -> None:
    for j in range(0, len(target), LANES):
        store(target, j, fma(splat(factor), load(other, j), load(target, j)))


@subroutine
def _rescale(vector: RealArray, out: RealArray) -> float:
    """Set `out` to the vector at unit length, unless it has none. Return its length."""
    length = math.sqrt(_dot(vector, vector))
    if length > 1e-18:
        for j in range(0, len(vector), LANES):
            store(out, j, splat(1 / length) * load(vector, j))
    return length


@subroutine
def _exact_likelihood(
    phasors: RealArray, g: RealArray, slope: RealArray, shrink: float
) -> tuple[float, float]:
    """Renew the slope in float64, without the polynomial. Return L and ⟨∇L, G⟩."""
    rows, tiles, blocks, _ = phasors.shape
    value = inner = 0.0
    for i in range(rows):
        for j in range(tiles):
            for lane in range(LANES):
                entry, sums = complex(float(g[i, j, lane]), float(g[i, j, LANES + lane])), 0j
                for b in range(blocks):
                    w = complex(phasors[i, j, b, lane], phasors[i, j, b, LANES + lane])
                    if w != 0:
                        z = w * entry
                        pull_re, pull_im = probit_moments(z.real)[0], probit_moments(z.imag)[0]
                        value += log_cdf(z.real) + log_cdf(z.imag)
                        sums += w.conjugate() * complex(pull_re, pull_im)
                inner += (sums.conjugate() * entry).real
                slope[i, j, lane] = shrink * sums.real
                slope[i, j, LANES + lane] = shrink * sums.imag
    return value, inner


@subroutine
def _largest_singular_value(
    a: RealArray, v: RealArray, u: RealArray, work: RealArray, rank: int
) -> float:
    """Return ‖A‖₂ by Lanczos on AᴴA from v, which is overwritten.

    At the optimum the slope's top singular values coincide, and power steps would fall short.
    """
    diagonal, coupling = np.zeros(_LANCZOS_STEPS), np.zeros(_LANCZOS_STEPS + 1)
    previous = np.zeros(len(v), np.float32)
    _rescale(v, v)
    size, high = 0, 0.0
    while size < min(rank + 1, _LANCZOS_STEPS):
        _gram_product(a, v, u, work)
        _add_scaled(work, -coupling[size], previous)
        diagonal[size] = _dot(work, v)
        _add_scaled(work, -diagonal[size], v)
        for j in range(len(v)):
            previous[j] = v[j]
        coupling[size + 1] = _rescale(work, v)
        high = max(high, diagonal[size] + coupling[size] + coupling[size + 1])
        size += 1
        if coupling[size] <= 1e-6 * high:
            break
    low = 0.0
    for _ in range(24):  # bisect: the top eigenvalue is below x if every pivot of x − T is positive
        x, pivot = (low + high) / 2, 1.0
        for k in range(size):
            if pivot > 0:
                pivot = x - diagonal[k] - coupling[k] ** 2 / pivot
        low, high = (low, x) if pivot > 0 else (x, high)
    return math.sqrt(high)
