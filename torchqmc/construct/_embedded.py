"""Orbits of the lattices with 2^m points, and the search that serves all m at once."""

from collections.abc import Sequence

import numpy as np

from torchqmc.construct._cbc import Integers, Orbit, add_periodic, best
from torchqmc.construct._korobov_space import kernel, powers
from torchqmc.construct._weights import Floats, Weights


def dyadic_orbits(bits: int, weights: Weights) -> list[Orbit]:
    """Orbit m holds the odd multiples of 2^-m, which are the powers of 5 and their mirrors."""
    units = powers(5, 2**bits, max(2**bits // 4, 1))
    return [
        Orbit(kernel(units[: max(2**m // 4, 1)] % 2**m, 2**m), 2 if m > 1 else 1, weights)
        for m in range(bits + 1)
    ]


def dyadic_candidates(bits: int) -> Integers:
    units = powers(5, 2**bits, max(2**bits // 4, 1))
    return np.minimum(units, 2**bits - units)


class EmbeddedSearch:
    """Chooses components that are good at every size `2^m`, in proportion to `emphasis[m]`."""

    def __init__(self, emphasis: Sequence[float], weights: Weights) -> None:
        self._emphasis, bits = emphasis, len(emphasis) - 1
        self._orbits = dyadic_orbits(bits, weights)
        self._candidates = dyadic_candidates(bits)
        self.turns: list[int] = []

    def narrow(self, bits: int) -> None:
        """From here on, ignore the sizes above `2^bits`."""
        del self._orbits[bits + 1 :]
        self._candidates = dyadic_candidates(bits)

    def choose(self, weight: float, distinct_at: int | None = None) -> int:
        """The next component: at `2^distinct_at` points it repeats or mirrors no earlier one."""
        turn = self._best_turn(weight, distinct_at) if self.turns else 0
        for orbit in self._orbits:
            orbit.extend(turn, weight)
        self.turns.append(turn)
        return int(self._candidates[turn])

    def _best_turn(self, weight: float, distinct_at: int | None) -> int:
        scores = self._scores(weight)
        if distinct_at is not None:
            period = 2**distinct_at // 4
            scores.reshape(-1, period)[:, np.array(self.turns) % period] = scores.max()
        return best(scores, self._candidates)

    def _scores(self, weight: float) -> Floats:
        """Summed over the sizes: the excess of the squared error over the best, relative to it."""
        excess, scores, total = np.zeros(1), np.zeros(1), 0.0
        for emphasis, orbit in zip(self._emphasis, self._orbits, strict=False):
            # What all candidates share goes into `total`, where it cannot drown their differences.
            increments = orbit.increments()
            shared = increments.min()
            increments -= shared
            excess = add_periodic(increments, excess)
            least = excess.min()
            excess -= least
            total += orbit.total() + weight * (orbit.baseline + shared + least)
            scores = add_periodic(excess * (emphasis / (abs(total) or 1.0)), scores)
        return scores
