"""Fast component-by-component search, after Nuyens and Cools.

Points and candidates are both listed as powers of one generator. Multiplying by candidate `c` then
turns each orbit of points by `c` places, so one FFT correlation scores all candidates.
"""

import math

import numpy as np
from numpy.typing import NDArray

from torchqmc.construct._weights import Expansion, Floats, Weights

Integers = NDArray[np.int64]

# A search over 2^28 points already takes several gigabytes.
MAX_BITS = 28
# Scores closer than this, relative to their spread, differ only by the FFT's rounding.
_TIE = 1e-12


class Orbit:
    """A cycle of points, each standing for `copies` points with the same kernel values."""

    def __init__(self, kernel: Floats, copies: int, weights: Weights) -> None:
        self._kernel, self._copies = kernel, copies
        self._expansion = Expansion(weights, kernel.shape)
        self.baseline = copies * self._expansion.first_order * float(kernel.sum())
        # Large prime factors make the FFT slow; two turns in a padded buffer give the same sums.
        length = len(kernel)
        self._padded = length if sum(prime_factors(length)) < 200 else _smooth(2 * length - 1)
        self._spectrum = copies * np.fft.rfft(np.resize(kernel, self._padded))

    def increments(self) -> Floats:
        """What each turn would add to `total`, beyond `baseline`, for a coordinate of weight 1."""
        spectrum = np.fft.rfft(self._expansion.slope(), self._padded)
        np.conjugate(spectrum, out=spectrum)
        spectrum *= self._spectrum
        return np.fft.irfft(spectrum, self._padded)[: len(self._kernel)]

    def extend(self, turn: int, weight: float) -> None:
        term = np.roll(self._kernel, -turn)
        term *= weight
        self._expansion.extend(term)

    def total(self) -> float:
        return self._copies * float(self._expansion.total().sum())


def _smooth(least: int) -> int:
    """A length of at least `least` with only small prime factors."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15, 25, 27, 45))


def prime_factors(number: int) -> set[int]:
    """For finding a generator of a group of this order."""
    for divisor in range(2, math.isqrt(number) + 1):
        if number % divisor == 0:
            return {divisor} | prime_factors(number // divisor)
    return {number} - {1}


def best(scores: Floats, candidates: Integers) -> int:
    """Where the score is lowest. Ties go to the smallest candidate, on every machine."""
    tied = np.flatnonzero(scores <= scores.min() + _TIE * scores.std())
    return int(tied[candidates[tied].argmin()])


def add_periodic(long: Floats, short: Floats) -> Floats:
    """Add repeats of `short` to `long`, in place."""
    # NumPy is slow over a short last axis.
    if len(short) < 64 <= len(long) and len(long) % 64 == 0:
        short = np.resize(short, 64)
    long.reshape(-1, len(short))[...] += short
    return long


def search(orbits: list[Orbit], candidates: Integers, weights: Weights) -> list[int]:
    """The components that each minimise the error in turn. Orbits go from short to long."""
    turns: list[int] = []
    for weight in weights.product:
        scores = np.zeros(1)
        for orbit in orbits:
            scores = add_periodic(orbit.increments(), scores)
        turns.append(best(scores, candidates) if turns else 0)
        for orbit in orbits:
            orbit.extend(turns[-1], weight)
    return candidates[turns].tolist()
