"""Device code: words to uniforms and normals."""

import triton
import triton.language as tl

from .. import quantile_fit as fit
from ..plan import Output

EXACT = tl.constexpr(int(Output.EXACT))
NORMAL = tl.constexpr(int(Output.NORMAL))
_CENTRE = tl.constexpr(fit.CENTRE)
_INTERCEPT = tl.constexpr(fit.INTERCEPT)
_SLOPE = tl.constexpr(fit.SLOPE)
_P32, _Q32 = tl.constexpr(fit.SINGLE_NUMERATOR), tl.constexpr(fit.SINGLE_DENOMINATOR)
_P64, _Q64 = tl.constexpr(fit.DOUBLE_NUMERATOR), tl.constexpr(fit.DOUBLE_DENOMINATOR)
_TERMS32 = tl.constexpr(len(fit.SINGLE_NUMERATOR))
_TERMS64 = tl.constexpr(len(fit.DOUBLE_NUMERATOR))


@triton.jit
def to_floats(word: tl.tensor, output: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    """The floats of uint64 words. A constant `output` leaves no branch."""
    if output == EXACT:
        if dtype == tl.float32:
            value = tl.minimum((word >> 11).to(tl.int64).to(dtype) * 2.0**-53, 1 - 2.0**-24)
        else:
            below_one = tl.full(word.shape, 1 - 2.0**-53, dtype)
            value = tl.minimum((word >> 1).to(tl.int64).to(dtype) * 2.0**-63, below_one)
    else:
        # Planting the digits in the mantissa of 1.0 spares a slow conversion, and is exact.
        if dtype == tl.float32:
            value = ((word >> 41).to(tl.uint32) | (127 << 23)).to(dtype, bitcast=True)
            value -= 1 - 2.0**-24
        else:
            value = ((word >> 12) | (1023 << 52)).to(dtype, bitcast=True)
            value -= tl.full(word.shape, 1 - 2.0**-53, dtype)
        if output == NORMAL:
            value = quantile(value)
    return value


@triton.jit
def quantile(u: tl.tensor) -> tl.tensor:
    """The fitted normal quantile. Every fused step is spelt out, so that all kernels agree."""
    square = 1 - tl.log((1 - u) * u * 4)
    if u.dtype == tl.float32:
        # The hardware's root is approximate. A Newton step mends it without sqrt_rn's branch.
        inverse = tl.rsqrt(square)
        root = square * inverse
        x = tl.fma(tl.fma(-root, root, square), inverse * 0.5, root) - _CENTRE
        rest = _polynomial(x, _P32, _TERMS32) / _polynomial(x, _Q32, _TERMS32)
    else:
        x = tl.sqrt(square) - _CENTRE
        rest = _polynomial(x, _P64, _TERMS64) / _polynomial(x, _Q64, _TERMS64)
    return (tl.fma(x, tl.full(x.shape, _SLOPE, x.dtype), rest) + _INTERCEPT) * (u + u - 1)


@triton.jit
def _polynomial(x: tl.tensor, coefficients: tl.constexpr, terms: tl.constexpr) -> tl.tensor:
    total = tl.full(x.shape, coefficients.value[0], x.dtype)
    for k in tl.static_range(1, terms):
        total = tl.fma(total, x, tl.full(x.shape, coefficients.value[k], x.dtype))
    return total
