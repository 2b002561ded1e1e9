"""The Frank-Wolfe iterations in vectorised float32, in the layouts of `vectors`.

Each row of G is held in units of its σ. Padding has no measurement, so its gradient stays zero.
"""

import math

import numpy as np

from hil_receiver.estimators.frank_wolfe.gradient import (
    TABLE_SIZE,
    precise_signs,
    rough_signs,
    scalar_levels,
    tabulate,
    tile_phasors,
)
from hil_receiver.estimators.frank_wolfe.lanczos import MOST_STEPS, advance, largest_singular_value
from hil_receiver.estimators.frank_wolfe.vectors import (
    GROUP,
    add_scaled,
    clear,
    copy,
    dot,
    normalise,
    place,
)
from hil_receiver.estimators.frank_wolfe.vertex import Filter, Search, find_vertex
from hil_receiver.estimators.simd import LANES, fma, load, negate, splat, store, total
from hil_receiver.support.array_types import ComplexArray, IntArray, RealArray
from hil_receiver.support.compiled import compiled, in_place, inlined

# Warm-started, two power steps give the NMSE of a full SVD to within 0.1 dB. Larger arrays, uneven
# pilots and taps need more, and so do late iterations, to keep converging.
_SMALL = 256  # antenna pairs
_POWER_STEPS, _FILTERED_POWER_STEPS, _TENSOR_POWER_STEPS = 2, 3, 6
_COLD_POWER_STEPS, _MOST_POWER_STEPS = 8, 24
_ITERATIONS_PER_EXTRA_STEP = 81  # just beyond the default 80 iterations
# The gradient is worked out from the levels again once the steps since the last time add up to
# this many σ on a typical entry, or to this number. In between, it follows the curvature.
_REFRESH_TRAVEL, _REFRESH_STEPS = 0.6, 8
# Shares of a generic vector that are added to b, which in a symmetric case could otherwise stay
# orthogonal to the best one.
_NUDGE, _LANCZOS_NUDGE = 0.1, 0.3


@compiled
@in_place
def frank_wolfe_batch(
    phasors: ComplexArray,
    edges: RealArray,
    scales: RealArray,
    powers: RealArray,
    adc_steps: RealArray,
    places: IntArray,
    slots: IntArray,
    generic: RealArray,
    pilots: RealArray,
    tap_patterns: RealArray,
    bounds: IntArray,
    blocks: int,
    num_tx: int,
    taps: int,
    memory: RealArray,
    max_iterations: int,
    tolerance: float,
    stop: IntArray,
    out: RealArray,
    figures: RealArray,
) -> None:
    """Estimate each frame along the first axis. `solver` and `Packing` describe the arguments.

    `scales` holds each frame's σ, β and pilot amplitude.
    `powers` holds each row's |gain/σ|², over their mean.
    `adc_steps` holds each frame's step over σ, once or for each row. `tiles` holds their tables.
    `out` gets Ĝ, or with `pilots` the channel with its taps side by side, as pairs of floats.
    `figures` gets the iterations, the log-likelihood and the duality gap, which is NaN with taps.
    """
    rows, filtered = phasors.shape[1], len(pilots) > 0
    memory = memory[-(np.intp(memory.ctypes.data) // 4) % LANES :]  # from a cache line's start
    tiles, g = memory[: bounds[0]], memory[bounds[0] : bounds[1]]
    gradient, curvature = memory[bounds[1] : bounds[2]], memory[bounds[2] : bounds[3]]
    state, a = memory[bounds[3] : bounds[4]], memory[bounds[4] : bounds[5]]
    v, row = memory[bounds[5] : bounds[6]], memory[bounds[6] : bounds[7]]
    b = memory[bounds[7] : bounds[8]] if filtered else v
    product = memory[bounds[8] : bounds[9]] if filtered else row
    c, spare_taps = memory[bounds[9] : bounds[10]], memory[bounds[10] : bounds[11]]
    beam, spare_row = memory[bounds[11] : bounds[12]], memory[bounds[12] : bounds[13]]
    outer, channel = memory[bounds[13] : bounds[14]], memory[bounds[14] : bounds[15]]
    tables = tiles[: adc_steps.shape[1] * TABLE_SIZE]
    search, width = Search(powers, a, b, v, row, product), len(v) // 2
    way = Filter(pilots, tap_patterns[0], tap_patterns[1], c, spare_taps, beam, spare_row)
    usual_steps = _POWER_STEPS + (rows * num_tx > _SMALL)
    if filtered:
        usual_steps = _FILTERED_POWER_STEPS if taps == 1 else _TENSOR_POWER_STEPS

    for frame in range(len(phasors)):
        seen, limits, sigma = phasors[frame], edges[frame], scales[frame, 0]
        radius, signs_only = scales[frame, 1] / sigma, len(limits) == 0
        typical = scales[frame, 2] * radius / math.sqrt(rows * num_tx)  # a vertex's RMS entry of G
        shrink = 1 / (1 + typical)
        if signs_only:
            tile_phasors(seen, slots, 2 * width * blocks, tiles)
        else:
            for i in range(len(tables) // TABLE_SIZE):
                tabulate(adc_steps[frame, i], tables[i * TABLE_SIZE :])
        clear(g)
        clear(b)
        clear(state)
        clear(channel)
        copy(tap_patterns[2], c)

        t, refreshed, travel, gain, value = 0, 0, math.inf, 0.0, 0.0
        while True:
            last = t == max_iterations or stop[0] != 0
            # A level seldom costs over 5 nats, so the exact L is seldom needed to rule a stop out.
            may_stop = last or 0 < gain < tolerance * 10 * seen.size
            due = travel > _REFRESH_TRAVEL or t - refreshed == _REFRESH_STEPS
            value = math.nan
            if signs_only and may_stop:
                value = precise_signs(tiles, blocks, width, g, gradient, shrink)
            if math.isnan(value) and (may_stop or (due and not signs_only)):
                value = scalar_levels(
                    seen, limits, tables, places, width, g, gradient, curvature, shrink, may_stop
                )
            if last or (may_stop and gain < tolerance * -value):
                break
            if due:
                refreshed, travel = t, 0.0
                if signs_only:
                    rough_signs(tiles, blocks, width, g, gradient, curvature, shrink)

            t += 1
            gamma = 2 / (t + 2)
            travel += gamma * typical
            add_scaled(b, _NUDGE * gamma, generic)
            steps = _COLD_POWER_STEPS if t == 1 else usual_steps + t // _ITERATIONS_PER_EXTRA_STEP
            steps = steps if steps < _MOST_POWER_STEPS else _MOST_POWER_STEPS
            length = find_vertex(gradient, width, search, way, steps)
            reach = radius / math.sqrt(length) if length > 0 else 0.0
            gain = _step(g, gradient, curvature, a, v, gamma, reach) / shrink
            if filtered:  # with γ = 2/(t + 2), vertex t ends with a weight in proportion to t + 1
                _add_vertex(channel, (t + 1) * reach, search, c, taps, num_tx, outer)

        gap = math.nan
        if taps == 1:
            normalise(b, add_scaled(b, _LANCZOS_NUDGE, generic), b)
            copy(b, state[: len(b)])
            size, more = 0, True
            while more and size <= rows and size <= num_tx and size < MOST_STEPS:
                diagonal = find_vertex(gradient, width, search, way, 1)
                size, more = size + 1, advance(state, size, diagonal, product, b)
            norm = largest_singular_value(state[2 * len(b) :], size)
            gap = (radius * norm - dot(g, gradient)) / shrink
        figures[frame, 0], figures[frame, 1], figures[frame, 2] = t, value, gap
        scale = sigma * (2 / ((t + 1) * (t + 2)) if filtered else 1.0)
        _interleave(channel if filtered else g, len(outer) // 2, scale, out[frame])


@inlined
def _interleave(matrix: RealArray, width: int, scale: float, out: RealArray) -> None:
    for i in range(out.shape[0]):
        re, im, pairs = matrix[2 * i * width :], matrix[(2 * i + 1) * width :], out[i]
        for j in range(len(pairs) // 2):
            pairs[2 * j], pairs[2 * j + 1] = scale * re[j], scale * im[j]


@inlined
def _step(
    g: RealArray,
    gradient: RealArray,
    curvature: RealArray,
    a: RealArray,
    v: RealArray,
    gamma: float,
    reach: float,
) -> float:
    """Move G by γ towards reach·a·vᵀ, and the gradient along with it to first order.

    Return L's gain by the trapezoid rule, in the gradient's units.
    """
    width = len(v) // 2
    back, gain, rows = splat(-gamma), splat(0.0), len(g) // (2 * width)
    for tile in range(width // LANES):
        j = tile * LANES
        vr, vi = splat(gamma * reach) * load(v, j), splat(gamma * reach) * load(v, j + width)
        for i in range(rows):
            k, at = np.uintp(place(i)), 2 * i * width + j
            ar, ai = splat(a[k]), splat(a[k + np.uintp(GROUP)])
            fall = negate(load(curvature, i * width + j))
            gr, gi = load(g, at), load(g, at + width)
            sr, si = load(gradient, at), load(gradient, at + width)
            dr = fma(ar, vr, fma(negate(ai), vi, back * gr))
            di = fma(ai, vr, fma(ar, vi, back * gi))
            new_sr, new_si = fma(fall, dr, sr), fma(fall, di, si)
            gain = gain + fma(dr, sr + new_sr, di * (si + new_si))
            store(g, at, gr + dr)
            store(g, at + width, gi + di)
            store(gradient, at, new_sr)
            store(gradient, at + width, new_si)
    return total(gain) / 2


@inlined
def _add_vertex(
    channel: RealArray,
    weight: float,
    search: Search,
    c: RealArray,
    taps: int,
    num_tx: int,
    outer: RealArray,
) -> None:
    """Add weight·a ⊗ b ⊗ c to a matrix. The last two are held conjugated."""
    a, b, width = search.a, search.b, len(outer) // 2
    for j in range(num_tx * taps):
        m, n = place(j // taps), place(j % taps)
        outer[j] = weight * (b[m] * c[n] - b[m + GROUP] * c[n + GROUP])
        outer[j + width] = -weight * (b[m] * c[n + GROUP] + b[m + GROUP] * c[n])
    for i in range(len(channel) // len(outer)):
        ar, ai = splat(a[place(i)]), splat(a[place(i) + GROUP])
        for tile in range(width // LANES):
            at = 2 * i * width + tile * LANES
            re, im = load(outer, tile * LANES), load(outer, tile * LANES + width)
            store(channel, at, load(channel, at) + ar * re - ai * im)
            store(channel, at + width, load(channel, at + width) + ar * im + ai * re)
