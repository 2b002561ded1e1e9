"""The first pass, compiled. Importing this loads Numba.

A search is one inverse FFT for each chain, antenna and carrier offset. Here sixteen offsets share
each butterfly, which is several times as fast as NumPy's or SciPy's FFT of each in turn. A point
of `work` is sixteen real parts and then sixteen imaginary ones.
"""

import numpy as np

from hil_receiver.estimators.simd import LANES, Lanes, fma, load, maximum, splat, store, total
from hil_receiver.support.array_types import ComplexArray, IntArray, RealArray
from hil_receiver.support.compiled import compiled, in_place, inlined, subroutine

_POINT = 2 * LANES


@compiled
def score_lags(
    spectra: ComplexArray,
    plan: tuple[RealArray, IntArray, ComplexArray],
    grid: tuple[int, int, int, int],
    limits: tuple[float, float, float, float],
    scratch: tuple[RealArray, RealArray],
    outputs: tuple[RealArray, IntArray, RealArray],
) -> None:
    """Fill `outputs` from overlapping blocks' spectra [blocks, chains, size]; see `LagScores`."""
    templates, order, twiddles = plan
    num_offsets, shift, summed, stride = grid
    work, power = scratch
    size, zero = len(order), splat(np.float32(0))
    for block in range(len(spectra)):
        for group in range(num_offsets // LANES):
            for n in range(size):
                store(power, n * LANES, zero)
            for chain in range(spectra.shape[1]):
                for antenna in range(len(templates)):
                    _multiply(spectra[block, chain], templates[antenna], order, group * shift, work)
                    _inverse_fft(work, twiddles)
                    for n in range(stride + summed - 1):
                        x, y = load(work, n * _POINT), load(work, n * _POINT + LANES)
                        store(power, n * LANES, fma(x, x, fma(y, y, load(power, n * LANES))))
            _keep_best(power, (block * stride, stride, summed, group), limits, work, outputs)


@subroutine
@in_place
def _multiply(
    spectrum: ComplexArray, template: RealArray, order: IntArray, shift: int, work: RealArray
) -> None:
    """Write the product in bit-reversed order, in which the templates are stored."""
    for n in range(len(order)):
        x, y = _turned(template, n * _POINT, spectrum[(order[n] + shift) & (len(order) - 1)])
        _put(work, n * _POINT, x, y)


@subroutine
@in_place
def _inverse_fft(work: RealArray, twiddles: ComplexArray) -> None:
    """Decimate in time, by four, after one step by two if the size needs it."""
    size = span = len(twiddles)
    while span > 2:
        span //= 4
    if span == 2:
        for at in range(0, size * _POINT, 2 * _POINT):
            for part in (at, at + LANES):
                a, b = load(work, part), load(work, part + _POINT)
                store(work, part, a + b)
                store(work, part + _POINT, a - b)
    while span < size:
        step, gap = size // (4 * span), span * _POINT
        for first in range(0, size, 4 * span):
            for k in range(span):
                at = (first + k) * _POINT
                ax, ay = load(work, at), load(work, at + LANES)
                bx, by = _turned(work, at + gap, twiddles[np.uint64(2 * k * step)])
                cx, cy = _turned(work, at + 2 * gap, twiddles[np.uint64(k * step)])
                dx, dy = _turned(work, at + 3 * gap, twiddles[np.uint64(3 * k * step)])
                ax, ay, bx, by = ax + bx, ay + by, ax - bx, ay - by
                cx, cy, dx, dy = cx + dx, cy + dy, cx - dx, cy - dy
                _put(work, at, ax + cx, ay + cy)
                _put(work, at + gap, bx - dy, by + dx)
                _put(work, at + 2 * gap, ax - cx, ay - cy)
                _put(work, at + 3 * gap, bx + dy, by - dx)
        span *= 4


@subroutine
@in_place
def _keep_best(
    power: RealArray,
    place: tuple[int, int, int, int],
    limits: tuple[float, float, float, float],
    work: RealArray,
    outputs: tuple[RealArray, IntArray, RealArray],
) -> None:
    """A lag scores by its own power, or by the sum about it, whichever is further above noise."""
    first, count, summed, group = place
    best, bins, background = outputs
    mean, scale = splat(np.float32(limits[0])), splat(np.float32(limits[1]))
    sum_mean, sum_scale = splat(np.float32(limits[2])), splat(np.float32(limits[3]))
    zero, one = splat(np.float32(0)), splat(np.float32(1))
    running = zero
    for n in range(summed - 1):
        running = running + load(power, n * LANES)
    for n in range(count):
        own = load(power, (n + (summed - 1) // 2) * LANES)
        running = running + load(power, (n + summed - 1) * LANES)
        score = maximum((own - mean) * scale, (running - sum_mean) * sum_scale)
        running = running - load(power, n * LANES)
        background[first + n] += total(own)
        if total(maximum(score - one, zero)) > 0:
            store(work, 0, score)
            for lane in range(LANES):
                if work[0, 0, lane] > best[first + n]:
                    best[first + n], bins[first + n] = work[0, 0, lane], group * LANES + lane


@inlined
def _turned(points: RealArray, at: int, factor: np.complex64) -> tuple[Lanes, Lanes]:
    x, y = load(points, at), load(points, at + LANES)
    real, imag = splat(factor.real), splat(factor.imag)
    return x * real - y * imag, fma(x, imag, y * real)


@inlined
def _put(points: RealArray, at: int, x: Lanes, y: Lanes) -> None:
    store(points, at, x)
    store(points, at + LANES, y)
