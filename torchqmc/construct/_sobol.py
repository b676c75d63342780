"""The recurrence that turns primitive polynomials into Sobol' generating matrices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._kernels.hashing import Words


def sobol_columns(polynomials: NDArray[Any], initial: NDArray[Any], count: int) -> Words:
    """The first `count` columns `(count, dim)` of each matrix, the first row in the top bit.

    A polynomial is its value at 2, and 1 stands for the identity matrix. `initial[k, j]` is the
    direction number `m_(k+1)` of dimension `j`, read for `k` below the polynomial's degree.
    """
    polynomials = polynomials.astype(np.uint64)
    degrees = np.array([p.bit_length() - 1 for p in polynomials.tolist()])
    m = np.ones((count, len(polynomials)), dtype=np.uint64)
    for degree in set(degrees.tolist()) - {0}:
        group = np.flatnonzero(degrees == degree)
        m[:, group] = _extend(polynomials[group], initial[:degree, group], count)
    return m << np.arange(63, 63 - count, -1).astype(np.uint64)[:, None]


def _extend(polynomials: Words, initial: NDArray[Any], count: int) -> Words:
    """`m_k = m_(k-s) xor sum of 2^i a_i m_(k-i)` for polynomials of one degree `s`."""
    degree = len(initial)
    lags = np.arange(degree, 0, -1).astype(np.uint64)[:, None]
    factors = ((polynomials >> (np.uint64(degree) - lags)) & np.uint64(1)) << lags
    m = np.empty((max(count, degree), len(polynomials)), dtype=np.uint64)
    m[:degree] = initial
    for k in range(degree, count):
        m[k] = np.bitwise_xor.reduce(m[k - degree : k] * factors) ^ m[k - degree]
    return m[:count]
