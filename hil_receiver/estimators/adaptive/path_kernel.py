"""A joint Gauss-Newton fit of gains and angles. Compiled.

The model is Z = Σ_k gain_k · a_k b_kᵀ + CN(0, 1), where a_k = steering(ω_k) @ left and likewise
b_k. Every derivative is such an outer product too, so the normal equations need only the inner
products of each side's vectors, not a pass over Z for each pair.
"""

import math

import numpy as np

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.estimators.adaptive.compiled import compiled

_SETTLED = 0.1  # nats: a step that promises less is not worth taking


@compiled
def refine(
    z: ComplexArray,
    left: ComplexArray,
    right: ComplexArray,
    gains: ComplexArray,
    turns: RealArray,
    ridge: RealArray,
    max_steps: int,
) -> tuple[ComplexArray, RealArray]:
    """Improve `gains` [paths] and `turns` [2, paths] (radians an antenna) in place.

    `ridge` is each gain's prior precision. Returns the residual, and each path's significance: by
    how much the squared residual would grow without it.
    """
    count = len(gains)
    cost, damping = np.inf, 1e-3
    step: RealArray = np.zeros(4 * count)
    residual, significance = z, np.zeros(count)
    for attempt in range(max_steps + 1):
        a, b = _vectors(left, turns[0]), _vectors(right, turns[1])
        trial, trial_cost = _residual(z, a, b, gains, ridge)
        if not trial_cost <= cost:  # overshot: go half the way back
            for p in range(4 * count):
                step[p] /= 2
            _move(gains, turns, step, -1.0)
            if attempt == max_steps:
                _move(gains, turns, step, -1.0)
            damping *= 8
            continue
        residual, cost = trial, trial_cost
        factor = _normal_matrix(a, b, gains, ridge, damping)
        _cholesky(factor)
        step = _slope(residual, a, b, gains, ridge)
        promise = _solve(factor, step)
        _significance(factor, gains, significance)
        if promise < _SETTLED or attempt == max_steps:
            break
        _move(gains, turns, step, 1.0)
    return residual, significance


@compiled
def _vectors(basis: ComplexArray, turns: RealArray) -> ComplexArray:
    """Return each path's vector, then each one's derivative, shape [2·paths, antennas]."""
    count, size = len(turns), len(basis)
    steering = np.empty((2 * count, size), np.complex128)
    centre = (size - 1) / 2  # about the centre, a change of angle leaves the gain's phase alone
    for k in range(count):
        turn = complex(math.cos(turns[k]), math.sin(turns[k]))
        value = complex(math.cos(turns[k] * centre), -math.sin(turns[k] * centre))
        for n in range(size):
            steering[k, n], steering[count + k, n] = value, 1j * (n - centre) * value
            value *= turn
    return np.dot(steering, basis)


@compiled
def _adjoint(matrix: ComplexArray) -> ComplexArray:
    out = np.empty((matrix.shape[1], matrix.shape[0]), np.complex128)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[j, i] = matrix[i, j].conjugate()
    return out


@compiled
def _residual(
    z: ComplexArray, a: ComplexArray, b: ComplexArray, gains: ComplexArray, ridge: RealArray
) -> tuple[ComplexArray, float]:
    count, cost = len(gains), 0.0
    scaled = np.empty((len(z), count), np.complex128)
    for k in range(count):
        cost += ridge[k] * (gains[k].real ** 2 + gains[k].imag ** 2)
        for i in range(len(z)):
            scaled[i, k] = gains[k] * a[k, i]
    residual = np.dot(scaled, b[:count])
    for i in range(z.shape[0]):
        for j in range(z.shape[1]):
            residual[i, j] = z[i, j] - residual[i, j]
            cost += residual[i, j].real ** 2 + residual[i, j].imag ** 2
    return residual, cost


@compiled
def _derivative(p: int, gains: ComplexArray) -> tuple[complex, int, int]:
    """Return (c, i, j) such that the model's derivative by parameter p is c · a_i b_jᵀ.

    The parameters are the gains' real parts, their imaginary parts, then each side's turns.
    """
    count = len(gains)
    kind, k = p // count, p % count
    factor = 1 + 0j if kind == 0 else 1j if kind == 1 else gains[k]
    return factor, k + count * (kind == 2), k + count * (kind == 3)


@compiled
def _normal_matrix(
    a: ComplexArray, b: ComplexArray, gains: ComplexArray, ridge: RealArray, damping: float
) -> RealArray:
    """Return the lower triangle of Re(JᴴJ), with the gains' prior and damped angles."""
    size = 4 * len(gains)
    gram_a, gram_b = np.dot(a, _adjoint(a)), np.dot(b, _adjoint(b))
    factors, index = np.empty(size, np.complex128), np.empty((size, 2), np.intp)
    normal = np.empty((size, size))
    for p in range(size):
        c, i, j = _derivative(p, gains)
        factors[p], index[p, 0], index[p, 1] = c.conjugate(), i, j
        for q in range(p + 1):
            normal[p, q] = (c * factors[q] * gram_a[i, index[q, 0]] * gram_b[j, index[q, 1]]).real
        normal[p, p] += ridge[i] if p < size // 2 else damping * normal[p, p] + 1
    return normal


@compiled
def _slope(
    residual: ComplexArray, a: ComplexArray, b: ComplexArray, gains: ComplexArray, ridge: RealArray
) -> RealArray:
    half = np.dot(b, _adjoint(residual))
    slope = np.empty(4 * len(gains))
    for p in range(len(slope)):
        c, i, j = _derivative(p, gains)
        inner = -ridge[i] * gains[i].conjugate() if p < len(slope) // 2 else 0j
        for n in range(a.shape[1]):
            inner += a[i, n] * half[j, n]
        slope[p] = (c * inner).real
    return slope


@compiled
def _cholesky(matrix: RealArray) -> None:
    for p in range(len(matrix)):
        for q in range(p + 1):
            rest = matrix[p, q]
            for r in range(q):
                rest -= matrix[p, r] * matrix[q, r]
            floor = 1e-12 * matrix[p, p]
            matrix[p, q] = rest / matrix[q, q] if q < p else math.sqrt(max(rest, floor))


@compiled
def _forward(factor: RealArray, vector: RealArray, start: int | np.intp) -> float:
    """Overwrite a vector that is zero before `start` with L⁻¹·vector; return its squared norm."""
    norm = 0.0
    for p in range(start, len(vector)):
        rest = vector[p]
        for q in range(start, p):
            rest -= factor[p, q] * vector[q]
        vector[p] = rest / factor[p, p]
        norm += vector[p] ** 2
    return norm


@compiled
def _solve(factor: RealArray, vector: RealArray) -> float:
    """Overwrite the slope with the Newton step; return the fall in cost that it promises."""
    promise = _forward(factor, vector, np.intp(0))
    for p in range(len(vector) - 1, -1, -1):
        vector[p] /= factor[p, p]
        for q in range(p):
            vector[q] -= factor[p, q] * vector[p]
    return promise


@compiled
def _significance(factor: RealArray, gains: ComplexArray, out: RealArray) -> None:
    """Write |gain|² over its variance at fixed angles, from the factor's leading block."""
    for k in range(len(gains)):
        unit = np.zeros(2 * len(gains))
        unit[k] = 1
        out[k] = (gains[k].real ** 2 + gains[k].imag ** 2) / _forward(factor, unit, k)


@compiled
def _move(gains: ComplexArray, turns: RealArray, step: RealArray, sign: float) -> None:
    count = len(gains)
    for k in range(count):
        gains[k] += sign * complex(step[k], step[count + k])
        turns[0, k] += sign * step[2 * count + k]
        turns[1, k] += sign * step[3 * count + k]
