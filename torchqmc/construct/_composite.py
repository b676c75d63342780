"""Fast component-by-component search for any number of points.

The points `k / size` fall into one orbit for each divisor `d`: the fractions with `d` as their
lowest denominator. The units modulo `d` are a product of cyclic groups, so each orbit is a torus,
and a correlation in several dimensions scores it.
"""

import itertools
import math

import numpy as np

from torchqmc.construct._cbc import Integers, best, prime_factors
from torchqmc.construct._korobov_space import kernel, powers, primitive_root
from torchqmc.construct._weights import Expansion, Floats, Weights


class _Torus:
    def __init__(self, units: Integers, divisor: int, weights: Weights) -> None:
        self._kernel = kernel(units % divisor, divisor)
        self._spectrum = np.fft.rfftn(self._kernel)
        self._expansion = Expansion(weights, units.shape)
        self._axes = tuple(range(units.ndim))

    def increments(self) -> Floats:
        # With one unit and its mirror, all candidates score alike and would only add rounding.
        if self._kernel.size <= 2:
            return np.zeros_like(self._kernel)
        spectrum = np.fft.rfftn(self._expansion.slope()).conj() * self._spectrum
        return np.fft.irfftn(spectrum, self._kernel.shape, self._axes)

    def extend(self, turns: Integers, weight: float) -> None:
        self._expansion.extend(weight * np.roll(self._kernel, tuple(-turns), self._axes))


def composite_search(size: int, weights: Weights) -> list[int]:
    primes = sorted(prime_factors(size))
    units = _units(size, primes)
    candidates = np.minimum(units, size - units).ravel()
    orbits = {
        divisor: _Torus(units[tuple(map(slice, _shape(divisor, primes)))], divisor, weights)
        for divisor in _divisors(size)
    }
    places: list[int] = []
    for weight in weights.product:
        places.append(best(_scores(orbits, primes), candidates) if places else 0)
        for orbit in orbits.values():
            orbit.extend(np.array(np.unravel_index(places[-1], units.shape)), weight)
    return candidates[places].tolist()


def _scores(orbits: dict[int, _Torus], primes: list[int]) -> Floats:
    """The sum over all orbits, gathered along one prime at a time."""
    sums = {divisor: orbit.increments() for divisor, orbit in orbits.items()}
    for prime, divisor in itertools.product(primes, sums):
        if divisor % prime == 0:
            short = sums[divisor // prime]
            sums[divisor] += np.tile(short, np.floor_divide(sums[divisor].shape, short.shape))
    return sums[max(sums)].ravel()


def _divisors(size: int) -> list[int]:
    small = [d for d in range(1, math.isqrt(size) + 1) if size % d == 0]
    return sorted({*small, *(size // d for d in small)})


def _part(number: int, prime: int) -> int:
    """The largest power of `prime` that divides `number`."""
    return math.gcd(number, prime ** number.bit_length())


def _shape(divisor: int, primes: list[int]) -> list[int]:
    """The orders modulo `divisor` of the generators in `_units`."""
    orders = []
    for prime in primes:
        part = _part(divisor, prime)
        count = part - part // prime
        orders += [min(count, 2), max(count // 2, 1)] if prime == 2 else [count]
    return orders


def _units(size: int, primes: list[int]) -> Integers:
    """All units modulo `size`, with one axis for the powers of each generator."""
    generators = []
    for prime in primes:
        part = _part(size, prime)
        rest = size // part
        # By the Chinese remainder theorem: `root` modulo this prime's part, and 1 modulo the rest.
        roots = (-1, 5) if prime == 2 else (primitive_root(prime),)
        generators += [(1 + (root - 1) * rest * pow(rest, -1, part)) % size for root in roots]
    units = np.ones((), dtype=np.int64)
    for generator, order in zip(generators, _shape(size, primes), strict=True):
        units = units[..., None] * powers(generator, size, order) % size
    return units
