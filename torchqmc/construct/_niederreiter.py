"""Niederreiter's generating matrices, from the irreducible polynomials over a prime field."""

import numpy as np
from numpy.typing import NDArray

Digits = NDArray[np.int64]


def niederreiter_matrices(count: int, base: int, size: int) -> NDArray[np.uint8]:
    """Unit upper triangular matrices `(count, size, size)`, in a base below 256.

    For the polynomial `p` of degree `e`, row `q e + k` holds the coefficients of `1/z, 1/z^2, ...`
    in `z^(e - k - 1) / p^(q + 1)`.
    """
    return np.concatenate([_matrices(group, base, size) for group in irreducibles(count, base)])


def irreducibles(count: int, base: int) -> list[Digits]:
    """The first `count` monic irreducible polynomials by their value at `base`.

    Each degree gives an array with a row of coefficients for each, the leading one first.
    """
    groups: list[Digits] = []
    while count > 0:
        degree = len(groups) + 1
        unmarked = np.ones(base**degree, dtype=bool)
        for factors in groups[: degree // 2]:
            others = degree + 1 - factors.shape[1]
            cofactors = _monic(np.arange(base**others), others, base)
            for factor in factors:
                unmarked[_product_ranks(factor, cofactors, base)] = False
        groups.append(_monic(np.flatnonzero(unmarked)[:count], degree, base))
        count -= len(groups[-1])
    return groups


def _monic(ranks: Digits, degree: int, base: int) -> Digits:
    """The monic polynomials of this degree whose lower coefficients are the digits of `ranks`."""
    return (ranks[:, None] + base**degree) // base ** np.arange(degree, -1, -1) % base


def _product_ranks(factor: Digits, cofactors: Digits, base: int) -> Digits:
    width = cofactors.shape[1]
    products = np.zeros((len(cofactors), len(factor) + width - 1), dtype=np.int64)
    for place in np.flatnonzero(factor):
        products[:, place : place + width] += factor[place] * cofactors
    return products[:, 1:] % base @ base ** np.arange(products.shape[1] - 2, -1, -1)


def _matrices(polynomials: Digits, base: int, size: int) -> NDArray[np.uint8]:
    """From its diagonal on, a row is the power series of `1 / P^(q + 1)`, with `P` mirrored `p`."""
    count, degree = len(polynomials), polynomials.shape[1] - 1
    matrices = np.zeros((count, size, size), dtype=np.uint8)
    series = np.zeros((count, degree + size), dtype=np.int64)  # led by zeros for the recurrence
    series[:, degree] = 1
    for row in range(size):
        if row % degree == 0:
            for place in range(size - row):
                earlier = (series[:, place : place + degree] * polynomials[:, :0:-1]).sum(axis=1)
                series[:, degree + place] = (series[:, degree + place] - earlier) % base
        matrices[:, row, row:] = series[:, degree : degree + size - row]
    return matrices
