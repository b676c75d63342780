"""Gaussian elimination over a prime field, on many sets of matrix rows at once."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]

_BATCH = 2**13
# Row operations times their width: about half a minute.
MAX_WORK = 2**32


def pack(digits: Integers, base: int) -> Integers:
    """Rows as `eliminate` takes them: in base 2, a row is one word."""
    if base > 2:
        return digits
    return (digits << np.arange(digits.shape[-1])).sum(-1, keepdims=True)


def eliminate(rows: Integers, basis: list[Integers], base: int) -> Integers:
    """Reduce `rows` of shape `(sets, width)`. Those in the span of their set's basis become zero.

    Each row of the basis must be nonzero, and reduced by the rows before it.
    """
    for pivots in basis:
        if base == 2:
            rows = np.minimum(rows, rows ^ pivots)
        else:
            place = np.arange(len(rows)), (pivots != 0).argmax(1)
            rows = (rows * pivots[place][:, None] - pivots * rows[place][:, None]) % base
    return rows


def independent_prefix(digits: Integers, base: int) -> int:
    """How many of the leading rows of the matrix `digits` are linearly independent."""
    basis: list[Integers] = []
    for row in pack(digits, base):
        reduced = eliminate(row[None], basis, base)
        if not reduced.any():
            break
        basis.append(reduced)
    return len(basis)


class _Sets(NamedTuple):
    """Sets of leading rows: the last coordinate used, how many of its rows, and a basis."""

    coordinate: Integers
    used: Integers
    basis: list[Integers]


class StrengthSearch:
    """Finds the largest k such that any k leading rows of the matrices are independent.

    A set of rows grows by the next row of its last coordinate or the first row of a later one, so
    each set is met once and costs one elimination. A dependent set lowers the bound on k.
    """

    def __init__(self, matrices: Integers, base: int) -> None:
        self._rows, self._base = pack(matrices, base), base
        self._bound = min(matrices.shape[1:])
        self._work = 0

    def run(self) -> int:
        self._visit(_Sets(np.zeros(1, np.int64), np.zeros(1, np.int64), []))
        return self._bound

    def _visit(self, sets: _Sets) -> None:
        size = len(sets.basis)
        for parents, steps in _children(len(self._rows) - sets.coordinate):
            if size >= self._bound:
                return
            coordinate = sets.coordinate[parents] + steps
            row = np.where(steps == 0, sets.used[parents], 0)
            basis = [pivots[parents] for pivots in sets.basis]
            reduced = eliminate(self._rows[coordinate, row], basis, self._base)
            self._charge(reduced.size * (size + 4))
            if not reduced.any(1).all():
                self._bound = size
            elif size + 1 < self._bound:
                self._visit(_Sets(coordinate, row + 1, [*basis, reduced]))

    def _charge(self, work: int) -> None:
        self._work += work
        if self._work > MAX_WORK:
            raise ValueError(
                f"the t-value of {len(self._rows)} coordinates needs every set of up to "
                f"{self._bound} rows, which passes the limit of {MAX_WORK:.1e} operations; "
                "pass fewer coordinates or a smaller m"
            )


def _children(counts: Integers) -> Iterator[tuple[Integers, Integers]]:
    """Batches of all pairs `(i, step)` with `step < counts[i]`."""
    ends = counts.cumsum()
    for start in range(0, ends[-1], _BATCH):
        numbers = np.arange(start, min(start + _BATCH, ends[-1]))
        parents = np.searchsorted(ends, numbers, side="right")
        yield parents, ends[parents] - 1 - numbers
