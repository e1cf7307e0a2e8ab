"""A numba type for sixteen floats at once.

Code written with it reads like scalar code and compiles to vector instructions on any processor,
whatever the loop vectoriser would have decided, and with the order of every sum fixed. It
supports arithmetic, `abs`, `min`, `max`, `np.sqrt`, `np.exp` and `np.log1p`, mixed with floats.
Both routes through numba need it, so it keeps to what numba documents for extensions.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from palm._base.arrays import Floats

Lanes: TypeAlias = Any

WIDTH = 16  # two AVX-512 registers or four of AVX2: enough to hide the latency of a polynomial
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTS = ir.VectorType(ir.IntType(64), WIDTH)
_FUSABLE = ("contract",)  # a fused multiply-add only removes a rounding

_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_EXP_FLOOR = -200.0


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="palm.Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


_LANES = _LanesType()


def aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    buffer = np.zeros(size + 7)
    start = -buffer.__array_interface__["data"][0] % 64 // 8
    return buffer[start : start + size].reshape(shape)


def _splat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(_FLOATS(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(0))


def _call(builder: Any, name: str, *values: Any) -> Any:
    signature = ir.FunctionType(_FLOATS, [_FLOATS] * len(values))
    function = builder.module.declare_intrinsic(f"llvm.{name}.v{WIDTH}f64", fnty=signature)
    return builder.call(function, values)


def _select(comparison: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _horner(builder: Any, coefficients: list[float], x: Any) -> Any:
    value = _FLOATS(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = _call(builder, "fmuladd", value, x, _FLOATS(coefficient))
    return value


def _exp(builder: Any, x: Any) -> Any:
    """`exp(x)` for `x <= 0`, within 5 roundings. Below `exp(-200)`, about 1e-87, it gives zero.

    With `x = n ln 2 + r` and `|r| <= ln(2) / 2`, the Taylor polynomial of degree 12 in `r` is off
    by under 2.2 roundings. The early zero keeps slow subnormal numbers out of later products.
    """
    rounded = _call(builder, "fmuladd", x, _FLOATS(1 / math.log(2)), _FLOATS(ROUNDER))
    n = builder.fsub(rounded, _FLOATS(ROUNDER))
    r = _call(builder, "fmuladd", n, _FLOATS(-_LN2_HIGH), x)
    r = _call(builder, "fmuladd", n, _FLOATS(-_LN2_LOW), r)
    mantissa = _horner(builder, [1 / math.factorial(k) for k in range(13)], r)
    exponent = builder.shl(builder.bitcast(rounded, _INTS), _INTS(52))
    value = builder.bitcast(builder.add(builder.bitcast(mantissa, _INTS), exponent), _FLOATS)
    return builder.select(builder.fcmp_ordered("<", x, _FLOATS(_EXP_FLOOR)), _FLOATS(0.0), value)


def _log1p(builder: Any, x: Any) -> Any:
    """`log(1 + x)` for finite `x >= 0`, within 6 roundings.

    With `1 + x = 2^n (1 + f)` and `1 + f` within a factor `sqrt(2)` of one, the logarithm is
    `n ln 2 + 2 atanh(f / (2 + f))`. Taking `f` from `x` itself keeps a small `x` exact.
    """
    one = _FLOATS(1.0)
    bits = builder.bitcast(builder.fmul(builder.fadd(x, one), _FLOATS(math.sqrt(2))), _INTS)
    n = builder.sub(builder.lshr(bits, _INTS(52)), _INTS(1023))
    scale = builder.bitcast(builder.shl(builder.sub(_INTS(1023), n), _INTS(52)), _FLOATS)
    f = _call(builder, "fmuladd", x, scale, builder.fsub(scale, one))
    ratio = builder.fdiv(f, builder.fadd(f, _FLOATS(2.0)))
    series = _horner(builder, [2 / (2 * k + 1) for k in range(11)], builder.fmul(ratio, ratio))
    whole = builder.fmul(builder.sitofp(n, _FLOATS), _FLOATS(math.log(2)))
    return _call(builder, "fmuladd", ratio, series, whole)


def _define(function: Any, arity: int, emit: Callable[..., Any]) -> None:
    """Teach numba `function` for arguments that are lanes, or lanes and floats."""
    mixtures = [(_LANES,) * arity]
    if arity == 2:
        mixtures += [(_LANES, types.float64), (types.float64, _LANES)]

    def result(*args: Any) -> Any:
        return _LANES if args in mixtures else None

    def lower(_context: Any, builder: Any, _signature: Any, args: list[Any]) -> Any:
        return emit(builder, *(a if a.type == _FLOATS else _splat(builder, a) for a in args))

    typer = (lambda a: result(a)) if arity == 1 else (lambda a, b: result(a, b))
    type_callable(function)(lambda _context: typer)
    for mixture in mixtures:
        lower_builtin(function, *mixture)(lower)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSABLE)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), 2, _arithmetic(_instruction))
    _define(getattr(operator, f"i{_name}"), 2, _arithmetic(_instruction))
_define(operator.neg, 1, lambda builder, x: builder.fneg(x))
_define(abs, 1, lambda builder, x: _call(builder, "fabs", x))
_define(min, 2, _select("<"))
_define(max, 2, _select(">"))
_define(np.sqrt, 1, lambda builder, x: _call(builder, "sqrt", x))
_define(np.exp, 1, _exp)
_define(np.log1p, 1, _log1p)


def _address(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
    table = cgutils.create_struct_proxy(signature.args[0])(context, builder, value=args[0])
    offset = builder.add(builder.mul(args[1], builder.extract_value(table.shape, 1)), args[2])
    pointer = builder.gep(table.data, [offset], inbounds=True)
    return builder.bitcast(pointer, _FLOATS.as_pointer())


@intrinsic  # type: ignore[untyped-decorator]
def zeros(_typing: Any) -> Any:
    """Lanes of zeros."""
    return _LANES(), lambda *_: _FLOATS(0.0)


@intrinsic  # type: ignore[untyped-decorator]
def load(_typing: Any, table: Any, row: Any, column: Any) -> Any:
    """`table[row, column : column + WIDTH]`, of a C-order table."""

    def lower(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _LANES(table, types.intp, types.intp), lower


@intrinsic  # type: ignore[untyped-decorator]
def store(_typing: Any, table: Any, row: Any, column: Any, value: Any) -> Any:
    """`table[row, column : column + WIDTH] = value`."""

    def lower(context: Any, builder: Any, signature: Any, args: list[Any]) -> None:
        builder.store(args[3], _address(context, builder, signature, args), align=8)

    return types.none(table, types.intp, types.intp, _LANES), lower


@intrinsic  # type: ignore[untyped-decorator]
def total(_typing: Any, value: Any) -> Any:
    """The sum of the lanes, added pairwise."""

    def lower(_context: Any, builder: Any, _signature: Any, args: list[Any]) -> Any:
        (vector,) = args
        while half := vector.type.count // 2:
            indices = ir.VectorType(ir.IntType(32), half)
            low = builder.shuffle_vector(vector, vector, indices(list(range(half))))
            high = builder.shuffle_vector(vector, vector, indices(list(range(half, 2 * half))))
            vector = builder.fadd(low, high)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(_LANES), lower
