"""Faure's generating matrices."""

import math

import numpy as np
from numpy.typing import NDArray


def faure_matrices(count: int, base: int, size: int) -> NDArray[np.int64]:
    """The powers `0 .. count - 1` of Pascal's matrix modulo `base`, shaped `(count, size, size)`.

    Entry `(r, c)` of power `j` is `binomial(c, r) * j^(c - r)`.
    """
    powers = np.ones((count, size), dtype=np.int64)
    for exponent in range(1, size):
        powers[:, exponent] = powers[:, exponent - 1] * np.arange(count) % base
    pascal = np.array([[math.comb(c, r) % base for c in range(size)] for r in range(size)])
    places = np.arange(size)
    return pascal * powers[:, np.maximum(places - places[:, None], 0)] % base
