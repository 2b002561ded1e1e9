"""Sixteen float32 lanes as a Numba type.

Numba's own vectoriser gives up on loops as short as a row of 16 antennas. These are LLVM's portable
vectors, so they compile for any processor: two AVX2 registers, or four of NEON.
Each operation is written twice: in NumPy, which runs with NUMBA_DISABLE_JIT=1, and for LLVM.
Loads and stores take a flat offset into a contiguous array, and do not check bounds. The array is
float32, or complex64, whose values each fill a pair of lanes.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.compiled import Function, watched

Lanes = Any  # float32 [LANES] in Python, and a vector in compiled code
LANES = 16  # one AVX-512 register; narrower processors split it
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x16")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _lower(function: Any, returns: Any, takes: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    """Compile calls of `function` to emit(builder, *arguments). An array arrives as a pointer."""

    def typer(*given: Any) -> Any:
        pairs = list(zip(takes, given, strict=True))
        if any((wanted == _LANES) != (found == _LANES) for wanted, found in pairs):
            return None
        return returns(*(found if w is types.Array else w for w, found in pairs))

    typers = (lambda a: typer(a), lambda a, b: typer(a, b), lambda a, b, c: typer(a, b, c))
    type_callable(function)(lambda _context: typers[len(takes) - 1])

    @lower_builtin(function, *takes)
    def build(context: Any, builder: Any, called: Any, arguments: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(called.args, arguments, strict=True)
        ]
        result = emit(builder, *values)
        return context.get_dummy_value() if returns == types.void else result


def _as(emit: Callable[..., Any], returns: Any, *takes: Any) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        _lower(function, returns, takes, emit)
        return watched(function)

    return register


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(_INDICES, order))


def _address(builder: Any, data: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _emit_load(builder: Any, data: Any, offset: Any) -> Any:
    return builder.load(_address(builder, data, offset), align=4, typ=_VECTOR)


@_as(_emit_load, _LANES, types.Array, types.intp)
def load(array: RealArray | ComplexArray, offset: int) -> Lanes:
    return array.reshape(-1)[offset:].view(np.float32)[:LANES].copy()


def _emit_load_half(builder: Any, data: Any, offset: Any) -> Any:
    kind = ir.VectorType(ir.FloatType(), LANES // 2)
    address = builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())
    half = builder.load(address, align=4, typ=kind)
    return _shuffle(builder, half, half, list(range(LANES)))


@_as(_emit_load_half, _LANES, types.Array, types.intp)
def load_half(array: RealArray, offset: int) -> Lanes:
    """Read only half a vector, and repeat it."""
    return np.tile(array.reshape(-1)[offset : offset + LANES // 2], 2)


def _emit_store(builder: Any, data: Any, offset: Any, vector: Any) -> None:
    builder.store(vector, _address(builder, data, offset), align=4)


@_as(_emit_store, types.void, types.Array, types.intp, _LANES)
def store(array: RealArray | ComplexArray, offset: int, vector: Lanes) -> None:
    array.reshape(-1)[offset:].view(np.float32)[:LANES] = vector


def _emit_splat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * LANES)


@_as(_emit_splat, _LANES, types.float32)
def splat(scalar: Any) -> Lanes:
    """Put a scalar in every lane."""
    return np.full(LANES, scalar, np.float32)


def _emit_spread(builder: Any, data: Any, offset: Any) -> Any:
    return _emit_splat(builder, builder.load(builder.gep(data, [offset]), typ=ir.FloatType()))


@_as(_emit_spread, _LANES, types.Array, types.intp)
def spread(array: RealArray, offset: int) -> Lanes:
    """Put one entry of a float32 array in every lane."""
    return np.full(LANES, array.reshape(-1)[offset], np.float32)


def _emit_total(builder: Any, sums: Any) -> Any:
    for distance in (8, 4, 2, 1):
        order = [i ^ distance for i in range(LANES)]
        sums = builder.fadd(sums, _shuffle(builder, sums, sums, order))
    return builder.extract_element(sums, ir.IntType(32)(0))


@_as(_emit_total, types.float32, _LANES)
def total(vector: Lanes) -> float:
    """Return the sum of the lanes."""
    return float(vector.sum())


def _emit_fma(builder: Any, *arguments: Any) -> Any:
    name, kind = "llvm.fmuladd.v16f32", ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, arguments)


@_as(_emit_fma, _LANES, _LANES, _LANES, _LANES)
def fma(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """Return a·b + c, fused where the processor can."""
    return a * b + c


@_as(ir.IRBuilder.fneg, _LANES, _LANES)
def negate(a: Lanes) -> Lanes:
    return -a


def _emit_times_j(builder: Any, a: Any) -> Any:
    order = [lane + 1 if lane % 2 == 0 else LANES + lane - 1 for lane in range(LANES)]
    return _shuffle(builder, builder.fneg(a), a, order)


@_as(_emit_times_j, _LANES, _LANES)
def times_j(a: Lanes) -> Lanes:
    """Multiply each pair of lanes, as a complex value, by j."""
    return (a.view(np.complex64) * np.complex64(1j)).view(np.float32)


def _emit_times(builder: Any, a: Any, b: Any) -> Any:
    real, imag = (_shuffle(builder, a, a, [i // 2 * 2 + k for i in range(LANES)]) for k in (0, 1))
    return _emit_fma(builder, real, b, builder.fmul(imag, _emit_times_j(builder, b)))


@_as(_emit_times, _LANES, _LANES, _LANES)
def times(a: Lanes, b: Lanes) -> Lanes:
    """Multiply pairs of lanes as complex values."""
    return (a.view(np.complex64) * b.view(np.complex64)).view(np.float32)


def _emit_choice(comparison: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


@_as(_emit_choice("<"), _LANES, _LANES, _LANES)
def minimum(a: Lanes, b: Lanes) -> Lanes:
    return np.minimum(a, b)


@_as(_emit_choice(">"), _LANES, _LANES, _LANES)
def maximum(a: Lanes, b: Lanes) -> Lanes:
    return np.maximum(a, b)


def _folding(group: int, distance: int) -> Callable[[Lanes, Lanes], Lanes]:
    """Return fold(a, b), which adds lanes `distance` apart. Each `group` has a's sums, then b's."""
    firsts = [
        source + start + lane
        for start in range(0, LANES, group)
        for source in (0, LANES)
        for lane in range(group)
        if not lane & distance
    ]
    seconds = [lane + distance for lane in firsts]

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.fadd(_shuffle(builder, a, b, firsts), _shuffle(builder, a, b, seconds))

    @_as(emit, _LANES, _LANES, _LANES)
    def fold(a: Lanes, b: Lanes) -> Lanes:
        both = np.concatenate([a, b])
        return both[firsts] + both[seconds]

    return fold


# A tree of these sums sixteen vectors into the lanes of one, far faster than sixteen `total`s.
fold_halves, fold_quarters, fold_neighbours = _folding(16, 8), _folding(8, 4), _folding(4, 1)

_lower(operator.add, _LANES, (_LANES, _LANES), ir.IRBuilder.fadd)
_lower(operator.sub, _LANES, (_LANES, _LANES), ir.IRBuilder.fsub)
_lower(operator.mul, _LANES, (_LANES, _LANES), ir.IRBuilder.fmul)
