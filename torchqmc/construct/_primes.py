"""Prime numbers."""

import math

import numpy as np
from numpy.typing import NDArray


def first_primes(count: int) -> NDArray[np.int64]:
    """The first `count` primes, by a sieve up to Rosser's bound."""
    limit = 13 if count < 6 else int(count * math.log(count * math.log(count))) + 1
    sieve = np.ones(limit, dtype=bool)
    sieve[:2] = False
    for p in range(2, math.isqrt(limit) + 1):
        if sieve[p]:
            sieve[p * p :: p] = False
    return np.flatnonzero(sieve)[:count].astype(np.int64)


def is_prime(n: int) -> bool:
    """Whether `n` is prime, by trial division."""
    return n >= 2 and all(n % p for p in range(2, math.isqrt(n) + 1))
