"""One word to one float, without branches."""

import math
from typing import Any

import numpy as np
from numpy import float32, float64, int32, uint32, uint64

from .. import quantile_fit as fit
from ..hashing import MIX_A, MIX_B
from ..plan import OWEN_A, OWEN_B, Kind, Output
from .compiler import bitcast, by_precision, inline, reverse_bits

_OWEN, _HASH = int(Kind.OWEN), int(Kind.HASH)
_EXACT = int(Output.EXACT)
_CENTRE, _INTERCEPT, _SLOPE = fit.CENTRE, fit.INTERCEPT, fit.SLOPE
_P32 = tuple(map(float32, fit.SINGLE_NUMERATOR))
_Q32 = tuple(map(float32, fit.SINGLE_DENOMINATOR))
_P64, _Q64 = fit.DOUBLE_NUMERATOR, fit.DOUBLE_DENOMINATOR
# log(m) = 2 atanh(s) with s = (m - 1) / (m + 1), and |s| < 0.172 for m in [1/sqrt(2), sqrt(2)).
_ATANH32 = tuple(float32(2 / k) for k in range(7, 0, -2))
_ATANH64 = tuple(2 / k for k in range(19, 0, -2))
_ROOT_HALF32 = float32(math.sqrt(0.5)).view(int32)
_ROOT_HALF64 = float64(math.sqrt(0.5)).view(uint64)
_LOG2 = math.log(2)


@inline
def _polynomial(c: Any, x: Any) -> Any:
    """Horner's rule on the even and odd powers apart, which halves the chain of latencies."""
    square, odd, even = x * x, c[0], c[1]
    for k in range(2, len(c), 2):
        odd, even = odd * square + c[k], even * square + c[k + 1]
    return odd * x + even


@inline
def log32(y: Any) -> Any:
    """The logarithm of a positive normal float32, to an absolute error of 1e-7."""
    bits = bitcast(y, int32)
    exponent = int32(bits - _ROOT_HALF32) >> 23
    m = bitcast(int32(bits - (exponent << 23)), float32)
    s = (m - float32(1)) / (m + float32(1))
    return float32(int32(exponent)) * float32(_LOG2) + s * _polynomial(_ATANH32, s * s)


@inline
def log64(y: Any) -> Any:
    """The logarithm of a positive normal float64."""
    bits = bitcast(y, uint64)
    biased = (bits - _ROOT_HALF64 + uint64(1023 << 52)) >> uint64(52)
    m = bitcast(bits - (biased << uint64(52)) + uint64(1023 << 52), float64)
    # AVX2 cannot convert 64-bit integers, so the exponent is planted in a float's mantissa.
    exponent = bitcast(biased | uint64(1075 << 52), float64) - (2.0**52 + 1023)
    s = (m - 1) / (m + 1)
    return exponent * _LOG2 + s * _polynomial(_ATANH64, s * s)


def _quantile32(u: Any) -> Any:
    one = float32(1)
    x = np.sqrt(one - log32(float32(4) * u * (one - u))) - float32(_CENTRE)
    rest = _polynomial(_P32, x) / _polynomial(_Q32, x)
    return (u + u - one) * (rest + float32(_SLOPE) * x + float32(_INTERCEPT))


def _quantile64(u: Any) -> Any:
    x = np.sqrt(1 - log64(4 * u * (1 - u))) - _CENTRE
    rest = _polynomial(_P64, x) / _polynomial(_Q64, x)
    return (u + u - 1) * (rest + _SLOPE * x + _INTERCEPT)


@inline
def _owen32(word: Any, k1: Any, k2: Any, k3: Any) -> Any:
    """The top half of `_owen64`, which the low halves of its arguments determine."""
    x = uint32(uint32(word) * uint32(k1) + uint32(k2))
    x = uint32((x ^ (x * uint32(OWEN_A))) + uint32(k3))
    return uint64(reverse_bits(uint32(x ^ (x * uint32(OWEN_B))))) << uint64(32)


@inline
def _owen64(word: Any, k1: Any, k2: Any, k3: Any) -> Any:
    x = word * k1 + k2
    x = (x ^ (x * uint64(OWEN_A))) + k3
    return reverse_bits(x ^ (x * uint64(OWEN_B)))


@inline
def _hash(word: Any, k1: Any) -> Any:
    x = ((word ^ (word >> uint64(30))) * uint64(MIX_A)) ^ k1
    x = (x ^ (x >> uint64(27))) * uint64(MIX_B)
    return x ^ (x >> uint64(31))


@inline
def scramble(kind: int, single: bool, word: Any, keys: Any, t: Any) -> Any:
    """The step that is not linear in the index, with the keys in column `t` of `keys`."""
    if kind == _OWEN and single:
        return _owen32(word, keys[1, t], keys[2, t], keys[3, t])
    if kind == _OWEN:
        return _owen64(word, keys[1, t], keys[2, t], keys[3, t])
    if kind == _HASH:
        return _hash(word, keys[1, t])
    return word


def _uniform32(output: int, word: Any, like: Any) -> Any:
    if output == _EXACT:
        return min(float32(float64(word >> uint64(11)) * 2.0**-53), float32(1 - 2.0**-24))
    return float32(int32((word >> uint64(40)) | uint64(1))) * float32(2.0**-24)


def _uniform64(output: int, word: Any, like: Any) -> Any:
    if output == _EXACT:
        return min(float64(word & ~uint64(1)) * 2.0**-64, 1 - 2.0**-53)
    return bitcast((word >> uint64(12)) | uint64(1023 << 52), float64) - (1 - 2.0**-53)


# uniform(output, word, like) is the uniform of a word, in the dtype of the array `like`.
uniform = by_precision(_uniform32, _uniform64)
quantile = by_precision(_quantile32, _quantile64)


@inline
def to_normals(out: Any, begin: Any, end: Any) -> None:
    """Replace uniforms that are still in the cache by their quantiles."""
    for t in range(begin, end):
        out[t] = quantile(out[t])
