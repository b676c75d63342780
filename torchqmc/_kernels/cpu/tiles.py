"""The SIMD steps of the path kernels. Arrays are flat, and positions count elements."""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .lanes import FLOAT32, INT32, INT64, Lanes, data, stripes

REGISTER = 32  # bytes
PRODUCT_ROWS = 6  # times two registers of sums: twelve of the sixteen that AVX2 has
_INDEX = types.int64


def _width(pointer: Any) -> int:
    return REGISTER // (4 if pointer.type.pointee == FLOAT32 else 8)


def _vector_at(builder: Any, pointer: Any, position: Any, width: int) -> Any:
    vector = ir.VectorType(pointer.type.pointee, width).as_pointer()
    return builder.bitcast(builder.gep(pointer, [position]), vector)


def _load(builder: Any, pointer: Any, position: Any, width: int) -> Lanes:
    return Lanes(builder, builder.load(_vector_at(builder, pointer, position, width), align=1))


def _store(values: Lanes, pointer: Any, position: Any) -> None:
    target = _vector_at(values.builder, pointer, position, len(values))
    values.builder.store(values.value, target, align=1)


def _shuffle(first: Lanes, second: Lanes, picks: list[int]) -> Lanes:
    mask = ir.Constant(ir.VectorType(INT32, len(picks)), picks)
    return Lanes(first.builder, first.builder.shuffle_vector(first.value, second.value, mask))


def _spread(builder: Any, value: Any, width: int) -> Lanes:
    empty = ir.Constant(ir.VectorType(value.type, 1), ir.Undefined)
    single = Lanes(builder, builder.insert_element(empty, value, INT32(0)))
    return _shuffle(single, single, [0] * width)


def _strided(builder: Any, origin: Any, stride: Any) -> Callable[[int], Any]:
    return lambda row: builder.add(origin, builder.mul(stride, INT64(row)))


def _limited(x: Lanes, comparison: str, bound: float) -> Lanes:
    """Unlike `minnum`, this keeps a NaN."""
    bounds = ir.Constant(x.value.type, [bound] * len(x))
    beyond = x.builder.fcmp_ordered(comparison, x.value, bounds)
    return Lanes(x.builder, x.builder.select(beyond, bounds, x.value))


def _exp(x: Lanes) -> Lanes:
    """`2^n exp(x - n log 2)`, with the power in two halves so that it can overflow and vanish."""
    single = x.element == FLOAT32
    integer, mantissa, bias, degree = (INT32, 23, 127, 7) if single else (INT64, 52, 1023, 12)
    reach = 110.0 if single else 760.0
    x = _limited(_limited(x, "<", -reach), ">", reach)
    # Adding this rounds to a whole number, and leaves `n + 2 * bias` in the low bits.
    magic = 1.5 * 2**mantissa + 2 * bias
    planted = x.call("fmuladd", 1 / math.log(2), magic)
    n = planted - magic
    head = 355 / 512  # of log 2, short enough for an exact product
    r = n.call("fmuladd", 2.1219444005469058e-4, n.call("fmuladd", -head, x))
    series = r.polynomial([1 / math.factorial(k) for k in range(degree, -1, -1)])
    bits = planted.cast("bitcast", integer)
    for half in (bits >> 1, bits - (bits >> 1)):
        series = series * (half << mantissa).cast("bitcast", x.element)
    return series


@intrinsic(prefer_literal=True)
def finish(
    context: Any,
    geometric: Any,
    w: Any,
    at: Any,
    count: Any,
    cycle: Any,
    dim: Any,
    out: Any,
    to: Any,
) -> Any:
    """Finish `count` values of whole rows from `w[at]` into `out[to]`.

    The rows of `cycle` are the scale, offset and initial value, repeated a stripe past `dim`.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source = builder.gep(data(context, builder, w, args[1]), [args[2]])
        target = builder.gep(data(context, builder, out, args[6]), [args[7]])
        table = context.make_array(cycle)(context, builder, args[4])
        length, period = builder.extract_value(table.shape, 1), args[5]
        phase = cgutils.alloca_once(builder, INT64)
        builder.store(INT64(0), phase)
        with stripes(builder, INT64(0), args[3], target.type.pointee) as stripe:
            now = builder.load(phase)
            row = _strided(builder, now, length)
            scale, offset, initial = (
                _load(builder, table.data, row(k), stripe.width) for k in range(3)
            )
            y = stripe.load(source).call("fmuladd", scale, offset)
            stripe.store(_exp(y) * initial if geometric.literal_value else y, target)
            ahead = builder.add(now, builder.urem(INT64(stripe.width), period))
            wraps = builder.icmp_unsigned(">=", ahead, period)
            builder.store(builder.select(wraps, builder.sub(ahead, period), ahead), phase)

    return types.void(geometric, w, _INDEX, _INDEX, cycle, _INDEX, out, _INDEX), generate


@intrinsic(prefer_literal=True)
def multiply(
    context: Any, registers: Any, z: Any, at: Any, dim: Any, panel: Any, out: Any, to: Any
) -> Any:
    """`PRODUCT_ROWS` rows from `z[at]`, times the first `registers` of a panel two wide.

    Every sum runs in the same order, so a point does not depend on those drawn with it.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source, matrix = data(context, builder, z, args[1]), data(context, builder, panel, args[4])
        width = registers.literal_value * _width(source)
        zero = ir.Constant(ir.VectorType(source.type.pointee, width), None)
        sums = [cgutils.alloca_once(builder, zero.type) for _ in range(PRODUCT_ROWS)]
        for total in sums:
            builder.store(zero, total)
        starts = map(_strided(builder, args[2], args[3]), range(PRODUCT_ROWS))
        rows = [builder.gep(source, [start]) for start in starts]
        with cgutils.for_range(builder, args[3]) as loop:
            position = builder.mul(loop.index, INT64(2 * _width(source)))
            column = _load(builder, matrix, position, width)
            for row, total in zip(rows, sums, strict=True):
                factor = _spread(builder, builder.load(builder.gep(row, [loop.index])), width)
                so_far = Lanes(builder, builder.load(total))
                builder.store(factor.call("fmuladd", column, so_far).value, total)
        target, place = data(context, builder, out, args[5]), _strided(builder, args[6], args[3])
        for k, total in enumerate(sums):
            _store(Lanes(builder, builder.load(total)), target, place(k))

    return types.void(registers, z, _INDEX, _INDEX, panel, out, _INDEX), generate


@intrinsic
def transpose(context: Any, x: Any, at: Any, stride: Any, out: Any, to: Any, pitch: Any) -> Any:
    """Transpose a square that is one register wide. Its rows are `stride`, then `pitch`, apart."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source, target = data(context, builder, x, args[0]), data(context, builder, out, args[3])
        width, start = _width(source), _strided(builder, args[1], args[2])
        rows = [_load(builder, source, start(k), width) for k in range(width)]
        for bit in (1 << level for level in range(width.bit_length() - 1)):
            low = [width + j - bit if j & bit else j for j in range(width)]
            high = [pick + bit for pick in low]
            rows = [
                _shuffle(rows[k & ~bit], rows[k | bit], high if k & bit else low)
                for k in range(width)
            ]
        place = _strided(builder, args[4], args[5])
        for k, row in enumerate(rows):
            _store(row, target, place(k))

    return types.void(x, _INDEX, _INDEX, out, _INDEX, _INDEX), generate


@intrinsic
def link(context: Any, z: Any, at: Any, w: Any, places: Any, weights: Any) -> Any:
    """`w[middle] = a w[left] + b z[at] + c w[right]`, a register of paths at once."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        normals, path = data(context, builder, z, args[0]), data(context, builder, w, args[2])
        width = _width(path)
        left, middle, right = cgutils.unpack_tuple(builder, args[3])
        a, b, c = (_spread(builder, x, width) for x in cgutils.unpack_tuple(builder, args[4]))
        total = b * _load(builder, normals, args[1], width)
        total = c.call("fmuladd", _load(builder, path, right, width), total)
        _store(a.call("fmuladd", _load(builder, path, left, width), total), path, middle)

    return types.void(z, _INDEX, w, places, weights), generate
