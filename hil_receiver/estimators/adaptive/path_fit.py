"""A joint Gauss-Newton fit of the paths' gains, angles, delays and Dopplers. Compiled.

The model is z = Σ_k gain_k · ⊗_axis u_axis(x_k) + CN(0, 1), with u the weighted response. Every
derivative is such an outer product too, so JᴴJ is an entrywise product of small Gram matrices, one
for each axis, and z is read once a step.
"""

import math

import numpy as np

from hil_receiver.estimators.adaptive.axes import ELEMENT, PULSE, Axes, Axis, Weights
from hil_receiver.pulse import raised_cosine
from hil_receiver.support.array_types import ComplexArray, IntArray, RealArray
from hil_receiver.support.compiled import inlined, subroutine

_SETTLED = 0.1  # nats: a step that promises less is not worth taking
_PARAMETER_PRECISION = 0.25  # keeps a step finite where the data say nothing
_PULSE_REACH, _PER_TAP = 32, 256
_PULSE = raised_cosine(np.arange(_PULSE_REACH * _PER_TAP + 2) / _PER_TAP)


@subroutine
def responses(axis: Axis, places: RealArray, number: int, orders: int) -> ComplexArray:
    """Return each path's response on this axis, as measured: [paths, size].

    With `orders` = 1 + dimensions, each dimension's derivatives follow in further rows.
    """
    count, (dimensions, size), x = len(places), axis.coordinates.shape, axis.coordinates
    out = np.zeros((orders * count, size), np.complex128)
    for k in range(count):
        if axis.kind == ELEMENT:
            out[k, int(places[k, number, 0])] = math.sqrt(size)
        elif axis.kind == PULSE:
            for n in range(size):
                value, slope = _pulse(x[0, n] - places[k, number, 0])
                out[k, n] = math.sqrt(size) * value
                if orders > 1:
                    out[count + k, n] = -math.sqrt(size) * slope
        else:
            last = stride = 0.0
            wave = rotation = 1 + 0j
            for n in range(size):
                phase = 0.0
                for d in range(dimensions):
                    phase += x[d, n] * places[k, number, d]
                if abs(phase - last - stride) > 1e-12:  # even spacing needs no further sines
                    stride = phase - last
                    rotation = complex(math.cos(stride), math.sin(stride))
                wave, last = wave * rotation, last + stride
                out[k, n] = wave
                for d in range(1, orders):
                    out[d * count + k, n] = complex(-wave.imag, wave.real) * x[d - 1, n]
    return np.dot(out, axis.mixing) if len(axis.mixing) and count else out


@inlined
def _pulse(t: float) -> tuple[float, float]:
    position = abs(t) * _PER_TAP
    if not position < _PULSE_REACH * _PER_TAP:
        return 0.0, 0.0
    k = int(position)
    rise = _PULSE[k + 1] - _PULSE[k]
    return _PULSE[k] + (position - k) * rise, rise * math.copysign(_PER_TAP, t)


@subroutine
def refine(
    z: ComplexArray,
    axes: Axes,
    weights: Weights,
    gains: ComplexArray,
    places: RealArray,
    ridge: RealArray,
    max_steps: int,
) -> tuple[RealArray, ComplexArray]:
    """Improve `gains` [paths] and `places` [paths, axes, dimensions] in place.

    `z` is flat, and `ridge` is each gain's prior precision. Returns each path's significance, by
    how much the squared residual would grow without it, and the paths' Gram matrix.
    """
    count, kinds = len(gains), _kinds(axes)
    step = np.zeros((len(kinds) + 1) * count)
    cost, damping = np.inf, 1e-3
    significance = np.zeros(count)
    gram: ComplexArray = np.zeros((0, 0), np.complex128)
    for attempt in range(max_steps + 1):
        products, correlations = _inner_products(z, axes, weights, places, kinds)
        trial_cost = _to_residual(products, correlations, gains, ridge)
        if attempt and not trial_cost <= cost:  # overshot: go half the way back
            for p in range(len(step)):
                step[p] /= 2
            _move(gains, places, kinds, step, -2.0 if attempt == max_steps else -1.0)
            damping *= 8
            continue
        cost, gram = trial_cost, products
        factor = _normal_equations(products, correlations, gains, ridge, damping, step)
        _cholesky(factor)
        promise = _solve(factor, step)
        _significance(factor, gains, significance)
        if promise < _SETTLED or attempt == max_steps:
            break
        _move(gains, places, kinds, step, 1.0)
    return significance, gram


@subroutine
def _kinds(axes: Axes) -> IntArray:
    """List the path itself, then each of its derivatives, as (axis, order on that axis)."""
    count = 1
    for axis in axes:
        count += len(axis.coordinates)
    kinds, count = np.zeros((count, 2), np.intp), 1
    for number in range(len(axes)):
        for d in range(len(axes[number].coordinates)):
            kinds[count, 0], kinds[count, 1] = number, d + 1
            count += 1
    return kinds


@subroutine
def _inner_products(
    z: ComplexArray, axes: Axes, weights: Weights, places: RealArray, kinds: IntArray
) -> tuple[ComplexArray, ComplexArray]:
    """Return uᴴ·v for all paths and derivatives u and v, and each uᴴ·z, kind after kind."""
    count, size = len(places), len(kinds) * len(places)
    products = np.empty((size, size), np.complex128)
    partial = z.reshape(1, len(z))
    rest, started = len(z), False
    for number in range(len(axes)):
        weight, orders = weights[number], 1 + len(axes[number].coordinates)
        if len(weight) == 1 and weight[0] == 1 and started:
            continue
        u = responses(axes[number], places, number, orders)
        conjugate = np.empty(u.shape, np.complex128)
        for row in range(len(u)):
            for n in range(len(weight)):
                u[row, n] = _scaled(u[row, n], weight[n])
                conjugate[row, n] = u[row, n].conjugate()
        gram = np.dot(conjugate, u.T)
        for p in range(len(kinds)):
            top = count * kinds[p, 1] * (kinds[p, 0] == number)
            for q in range(p + 1):
                left = count * kinds[q, 1] * (kinds[q, 0] == number)
                for k in range(count):
                    for m in range(count):
                        value = gram[top + k, left + m]
                        if started:
                            value *= products[p * count + k, q * count + m]
                        products[p * count + k, q * count + m] = value
        rest //= len(weight)
        if started:
            partial = _contract(partial, conjugate, count, rest)
        else:
            partial = np.dot(conjugate, z.reshape(len(weight), rest))
        started = True
    return products, partial.reshape(size)


@inlined
def _scaled(value: complex, factor: float) -> complex:
    return complex(value.real * factor, value.imag * factor)


@subroutine
def _contract(partial: ComplexArray, u: ComplexArray, count: int, rest: int) -> ComplexArray:
    """Sum the leading axis out of each row, and add rows for that axis's derivatives."""
    out = np.zeros((len(partial) + len(u) - count, rest), np.complex128)
    for row in range(len(out)):
        earlier = row < len(partial)
        source = row if earlier else row % count
        vector = row % count if earlier else row - len(partial) + count
        for n in range(u.shape[1]):
            factor = u[vector, n]
            for j in range(rest):
                out[row, j] += factor * partial[source, n * rest + j]
    return out


@inlined
def _to_residual(
    products: ComplexArray, correlations: ComplexArray, gains: ComplexArray, ridge: RealArray
) -> float:
    """Turn each uᴴ·z into uᴴ·(z − model). Return the cost, less ‖z‖²."""
    cost = 0.0
    for row in range(len(correlations)):
        before = after = correlations[row]
        for m in range(len(gains)):
            after -= products[row, m] * gains[m]
        correlations[row] = after
        if row < len(gains):
            cost += (gains[row].conjugate() * (ridge[row] * gains[row] - before - after)).real
    return cost


@subroutine
def _normal_equations(
    products: ComplexArray,
    correlations: ComplexArray,
    gains: ComplexArray,
    ridge: RealArray,
    damping: float,
    gradient: RealArray,
) -> RealArray:
    """Return the lower triangle of Re(JᴴJ), with the gains' prior, and fill in the gradient.

    The parameters are the gains' real parts, their imaginary parts, then each dimension's places.
    The model's derivative by parameter p is factors[p] times vector p − paths, or p for the first.
    """
    count, size = len(gains), len(gradient)
    factors, normal = np.empty(size, np.complex128), np.empty((size, size))
    for p in range(size):
        k, row = p % count, p if p < count else p - count
        factors[p] = 1 + 0j if p < count else 1j if p < 2 * count else gains[k]
        c = factors[p].conjugate()
        for q in range(min(p + 1, count)):
            normal[p, q] = (c * products[row, q]).real
        for q in range(count, p + 1):
            normal[p, q] = (c * factors[q] * products[row, q - count]).real
        if p < 2 * count:
            normal[p, p] += ridge[k]
            gradient[p] = (c * (correlations[row] - ridge[k] * gains[k])).real
        else:
            normal[p, p] += damping * normal[p, p] + _PARAMETER_PRECISION
            gradient[p] = (c * correlations[row]).real
    return normal


@inlined
def _cholesky(matrix: RealArray) -> None:
    """Factorise in place. The diagonal holds its reciprocal."""
    for p in range(len(matrix)):
        floor = 1e-12 * matrix[p, p]
        for q in range(p + 1):
            rest = matrix[p, q]
            for r in range(q):
                rest -= matrix[p, r] * matrix[q, r]
            matrix[p, q] = rest * matrix[q, q] if q < p else 1 / math.sqrt(max(rest, floor))


@inlined
def _forward(factor: RealArray, vector: RealArray, start: int) -> float:
    """Overwrite a vector that is zero before `start` with L⁻¹·vector; return its squared norm."""
    norm = 0.0
    for p in range(start, len(vector)):
        rest = vector[p]
        for q in range(np.uintp(start), np.uintp(p)):
            rest -= factor[p, q] * vector[q]
        vector[p] = rest * factor[p, p]
        norm += vector[p] ** 2
    return norm


@inlined
def _solve(factor: RealArray, vector: RealArray) -> float:
    """Overwrite the gradient with the Newton step; return the fall in cost that it promises."""
    promise = _forward(factor, vector, 0)
    for p in range(len(vector) - 1, -1, -1):
        value = vector[p] = vector[p] * factor[p, p]
        for q in range(p):
            vector[q] -= factor[p, q] * value
    return promise


@subroutine
def _significance(factor: RealArray, gains: ComplexArray, out: RealArray) -> None:
    """Write |gain|² over its variance at fixed places, from the factor's leading block."""
    unit = np.empty(2 * len(gains))
    for k in range(len(gains)):
        for p in range(len(unit)):
            unit[p] = p == k
        out[k] = (gains[k].real ** 2 + gains[k].imag ** 2) / _forward(factor, unit, k)


@inlined
def _move(
    gains: ComplexArray, places: RealArray, kinds: IntArray, step: RealArray, sign: float
) -> None:
    count = len(gains)
    for k in range(count):
        gains[k] += complex(sign * step[k], sign * step[count + k])
        for p in range(1, len(kinds)):
            places[k, kinds[p, 0], kinds[p, 1] - 1] += sign * step[(p + 1) * count + k]
