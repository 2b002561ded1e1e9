"""The denoisers that assume nothing of the arrays: they shrink singular values.

For a matrix the rule is Gavish and Donoho's for the least squared error, with its cut at the edge
of the noise rounded off, because in a small matrix a component near that edge still carries signal.
Its degrees of freedom are those of Candès, Sing-Long and Trzasko. With more axes, each unfolding
gives a basis and the signal's energy along it, and their product is the prior of a Wiener filter.
"""

import functools
import math

import numpy as np

from hil_receiver.estimators.adaptive.axes import PULSE
from hil_receiver.estimators.adaptive.beamspace import power
from hil_receiver.estimators.adaptive.linear import Fit, Linear
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.compiled import compiled, subroutine

_SOFTNESS = 0.7  # the width of the rounded cut, on Tracy and Widom's scale
_HEAD_START = 0.7  # widths by which it begins below the edge
_SAMPLES_PER_TAP = 4  # with fewer antenna pairs, the taps are a better basis than a learnt one


def fit_low_rank(linear: Linear, weights: RealArray, inverse: RealArray) -> Fit:
    """`inverse` undoes the weights, and is zero where nothing was measured."""
    sizes = [len(weights) for weights in linear.weights]
    if max(sizes[2:]) > 1:
        shrunk, leverage = _fit_tensor(linear, sizes)
    else:
        z, tall = linear.z.reshape(sizes[:2]), sizes[0] > sizes[1]
        wide = np.ascontiguousarray(z.T) if tall else z
        counts = [int(np.count_nonzero(weights)) for weights in linear.weights[:2]]
        squares, u = np.linalg.eigh(wide @ wide.conj().T)
        shrunk, leverage = _fit_matrix(wide, squares, np.ascontiguousarray(u), *counts)
        if tall:
            shrunk, leverage = shrunk.T, leverage.T
    # Undoing a small weight would blow up the noise of an entry that was hardly measured.
    leverage = leverage.ravel()
    total = leverage.sum()
    usual, each = total / (weights @ weights + 1e-300), total / len(weights) * inverse**2
    kept = np.minimum((1 + usual) / (1 + each), 1)
    return Fit(shrunk.ravel() * (inverse * kept), leverage * kept)


@compiled
def _fit_matrix(
    z: ComplexArray, squares: RealArray, u: ComplexArray, rows: int, cols: int
) -> tuple[ComplexArray, RealArray]:
    gains, freedom = _gains(squares, rows, cols)
    adjoint, left, right = np.empty_like(u), np.zeros(len(z)), np.zeros(z.shape[1])
    for i in range(len(u)):
        for k in range(len(u)):
            adjoint[k, i] = u[i, k].conjugate()
            left[i] += gains[k] * power(u[i, k])
    components = np.dot(adjoint, z)
    for k in range(len(u)):
        for j in range(len(right)):
            right[j] += gains[k] / squares[k] * power(components[k, j])
            components[k, j] *= gains[k]
    leverage, total = np.empty(z.shape), 1e-200
    for i in range(len(left)):
        for j in range(len(right)):
            leverage[i, j] = (left[i] + right[j] * (1 - left[i])) * (z[i, j] != 0)
            total += leverage[i, j]
    for i in range(len(left)):
        for j in range(len(right)):
            leverage[i, j] *= freedom / total
    return np.dot(u, components), leverage


def _fit_tensor(linear: Linear, sizes: list[int]) -> tuple[ComplexArray, RealArray]:
    core, seen = linear.z.reshape(sizes), linear.z != 0
    entries = max(int(np.count_nonzero(seen)), 1)
    total = max(float(np.vdot(core, core).real) - entries, math.sqrt(entries))
    bases, shares, freedom = {}, [], 0.0
    for a, size in enumerate(sizes):
        count = max(int(np.count_nonzero(linear.weights[a])), 1)
        unfolded, others = _unfold(core, a), max(entries // count, 1)
        if size == 1 or (linear.axes[a].kind == PULSE and others < _SAMPLES_PER_TAP * size):
            excess = (np.sum(np.abs(unfolded) ** 2, axis=1) - others) / math.sqrt(others)
            energies = math.sqrt(others) * np.logaddexp(0, 2 * (excess - 0.5)) / 2
        else:
            squares, u = np.linalg.eigh(unfolded @ unfolded.conj().T)
            energies = _singular_gains(squares, count, others) * squares
            bases[a], core = (squares, u), _multiply(core, u.conj().T, a)
        shares.append(energies / max(energies.sum(), 1e-200))
        total = min(total, max(energies.sum(), 1e-3)) if size > 1 else total
    prior = total * functools.reduce(np.multiply.outer, shares)
    gains, energy = prior / (1 + prior), np.abs(core) ** 2
    shrunk, leverage = core * gains, gains
    for a, (squares, u) in bases.items():
        # The basis turns with the noise: Σ (g_k − g_m)·|c_k|²/(s_k − s_m), over k ≠ m.
        products = _unfold(gains, a) @ _unfold(energy, a).T
        own, gaps = products.diagonal(), squares[:, None] - squares
        freedom += np.sum((own[:, None] - products.T) * gaps / (gaps**2 + 1e-6))
        shrunk, leverage = _multiply(shrunk, u, a), _multiply(leverage, np.abs(u) ** 2, a)
    # The prior follows the noise as well, by about half a parameter for each energy in use.
    freedom += sum(np.minimum(share * total / len(share) ** 0.5 / 8, 0.5).sum() for share in shares)
    return shrunk, (leverage.ravel() + max(freedom, 0.0) / entries) * seen


def _unfold(tensor: ComplexArray, axis: int) -> ComplexArray:
    return np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1)


def _multiply(tensor: ComplexArray, matrix: ComplexArray, axis: int) -> ComplexArray:
    return np.moveaxis(np.tensordot(matrix, tensor, (1, axis)), 0, axis)


@compiled
def _singular_gains(squares: RealArray, rows: int, cols: int) -> RealArray:
    return _gains(squares, rows, cols)[0]


@subroutine
def _gains(squares: RealArray, rows: int, cols: int) -> tuple[RealArray, float]:
    """Return the factor for each of the rising squared singular values, and the divergence."""
    root = math.sqrt(rows * cols)
    edge = rows + cols + 2 * root
    width = _SOFTNESS * (edge**2 / root) ** (1 / 3)
    gains, freedom = np.zeros(len(squares)), 0.0
    first = len(squares) - min(rows, cols)
    for k in range(len(squares)):
        squares[k] = max(squares[k], 1e-9)
    for k in range(first, len(squares)):
        x = max((squares[k] - edge) / width + _HEAD_START, -60.0)
        tail = math.log1p(math.exp(-abs(x)))
        excess = width * (max(x, 0.0) + tail)
        product = math.sqrt(excess * (excess + 4 * root))
        slope = (excess + 2 * root) * math.exp(min(x, 0.0) - tail) / product
        if product > squares[k]:
            product, slope = squares[k], 1.0
        gains[k] = product / squares[k]
        freedom += slope + abs(rows - cols) * gains[k]
        for other in range(first, k):
            gap = squares[k] - squares[other]
            tied = gap < 1e-9 * squares[k]
            freedom += 2 * (slope if tied else (product - gains[other] * squares[other]) / gap)
    return gains, freedom
