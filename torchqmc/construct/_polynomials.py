"""Polynomials over a prime field. An int stands for one by its value at the base."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


def coefficients(polynomial: int, base: int) -> list[int]:
    """The coefficients from the constant term up; none for the zero polynomial."""
    digits = []
    while polynomial > 0:
        polynomial, digit = divmod(polynomial, base)
        digits.append(digit)
    return digits


def polynomial_lattice_matrices(
    base: int, modulus: int, polynomials: Sequence[int], rows: int
) -> NDArray[np.int64]:
    """The digit matrices `(dim, rows, degree of the modulus)` of a polynomial lattice rule.

    Entry `(r, c)` for the polynomial `q` is the coefficient of `z^-(r + c + 1)` in `q / modulus`.
    """
    divisor = coefficients(modulus, base)
    degree = len(divisor) - 1
    if degree < 1:
        raise ValueError(f"the modulus must have degree 1 or more (at least {base}), got {modulus}")
    remainders = np.zeros((len(polynomials), degree), dtype=np.int64)
    for row, polynomial in zip(remainders, polynomials, strict=True):
        if not 0 <= polynomial < base**degree:
            raise ValueError(
                f"a polynomial must have a degree below the modulus's {degree} "
                f"(a value in [0, {base**degree})), got {polynomial}"
            )
        digits = coefficients(polynomial, base)
        row[: len(digits)] = digits
    series = _long_division(remainders, divisor, base, rows + degree - 1)
    return series[:, np.arange(rows)[:, None] + np.arange(degree)]


def _long_division(
    remainders: NDArray[np.int64], divisor: list[int], base: int, count: int
) -> NDArray[np.int64]:
    """The first `count` coefficients after the point of each remainder over `divisor`."""
    lower, inverse = np.array(divisor[:-1], dtype=np.int64), pow(divisor[-1], -1, base)
    series = np.zeros((len(remainders), count), dtype=np.int64)
    for place in range(count):
        series[:, place] = remainders[:, -1] * inverse % base
        shifted = np.pad(remainders[:, :-1], ((0, 0), (1, 0)))
        remainders = (shifted - series[:, place, None] * lower) % base
    return series
