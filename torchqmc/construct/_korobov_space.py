"""The kernel of the Korobov space of smoothness 2, and arithmetic modulo a lattice's size."""

import itertools
import math

import numpy as np

from torchqmc.construct._cbc import Integers, prime_factors
from torchqmc.construct._weights import Expansion, Floats, Weights

PEAK = math.pi**2 / 3
# Products of two residues must fit in int64.
MAX_SIZE = 2**31
_CHUNK = 2**14


def kernel(residues: Integers, size: int) -> Floats:
    """`2 pi^2 B2(residues / size)`."""
    # An exact numerator: a rounded 1/6 would bias every term alike, by more than a small error.
    return (size * size - 6 * residues * (size - residues)) * (PEAK / size**2)


def powers(generator: int, modulus: int, count: int) -> Integers:
    """The first `count` powers of `generator`."""
    values = np.ones(1, dtype=np.int64)
    while len(values) < count:
        step = pow(generator, len(values), modulus)
        values = np.concatenate([values, values[: count - len(values)] * step % modulus])
    return values


def primitive_root(prime: int) -> int:
    """A generator of the units modulo an odd prime and all its powers."""
    exponents = [(prime - 1) // factor for factor in prime_factors(prime - 1)]
    roots = (g for g in itertools.count(2) if all(pow(g, e, prime) > 1 for e in exponents))
    return next(g for g in roots if pow(g, prime - 1, prime**2) != 1)


def squared_errors(vectors: Integers, size: int, weights: Weights) -> Floats:
    """The squared worst-case error of each column of `vectors`, in bounded memory."""
    # Any unit only reorders the points. This one keeps the partial sums, and their rounding, small.
    unit = next(a for a in itertools.count(int(0.382 * size)) if math.gcd(a, size) == 1)
    vectors = vectors * unit % size
    count, half = vectors.shape[1], size // 2 + 1
    sums, step = np.zeros(count), max(_CHUNK // count, 1)
    for start in range(0, half, step):
        indices = np.arange(start, min(start + step, half))
        expansion = Expansion(weights, (count, len(indices)))
        for components, weight in zip(vectors, weights.product, strict=True):
            products = components[:, None] * indices
            # NumPy vectorises division by a scalar, but not the remainder.
            expansion.extend(weight * kernel(products - products // size * size, size))
        # Each point stands for its mirror image too, unless it is its own.
        sums += (expansion.total() * np.where(2 * indices % size, 2.0, 1.0)).sum(axis=1)
    return sums / size
