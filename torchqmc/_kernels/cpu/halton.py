"""Halton points. Digits are worked out only where a carry ends a run of easy steps.

In a large base a run is the first digit, and a step is one addition, made for all columns at once.
In a small base runs would be too short, so a table holds the first few digits' worth of steps.
"""

from typing import Any

import numpy as np
from numpy import int64, uint64

from ..plan import Kind
from .compiler import Kernel, bit_length, inline, kernel
from .floats import convert

_HALTON = int(Kind.HALTON)
_SMALL_BASE = 32
_TABLE = 1024
_TILE = 2048


@inline
def _digit_term(table: Any, r: int, j: int, base: Any, place: int, digit: Any) -> Any:
    affine = table[r, 2 * place, j]
    a, c = affine >> uint64(32), affine & uint64(0xFFFFFFFF)
    return ((a * digit + c) % base - c) * table[r, 2 * place + 1, j]


@inline
def word_at(table: Any, keys: Any, r: int, j: int, index: int) -> Any:
    """The word of coordinate `j` at `index`."""
    base = keys[r, 1, j]
    word = keys[r, 0, j] + uint64(index) % base * keys[r, 2, j]
    rest, place = uint64(index) // base, 1
    while rest:
        word += _digit_term(table, r, j, base, place, rest % base)
        rest, place = rest // base, place + 1
    return word


@inline
def _fill_run(table: Any, keys: Any, r: int, j: int, rows: int, run: Any) -> Any:
    """Write what the low digits add to a word, and return how many indices that covers."""
    base = int64(keys[r, 1, j])
    for digit in range(base):
        run[digit] = uint64(digit) * keys[r, 2, j]
    size, place = base, 1
    while size * base <= min(_TABLE, rows):
        for digit in range(1, base):
            term = _digit_term(table, r, j, uint64(base), place, uint64(digit))
            for t in range(size):
                run[uint64(digit * size + t)] = run[t] + term
        size, place = size * base, place + 1
    return size


@inline
def _large_columns(
    table: Any, keys: Any, r: int, low: int, high: int, stop: int, calendar: Any, tile: Any
) -> None:
    """Fill the tile. `heads` and `links` list the columns whose run ends at each coming index."""
    state, heads, links = calendar
    dim, mask = len(state), len(heads) - 1
    for index in range(low, high):
        j, heads[index & mask] = heads[index & mask], -1
        while j >= 0:
            state[j], following = word_at(table, keys, r, j, index), links[j]
            due = index + int64(keys[r, 1, j] - uint64(index) % keys[r, 1, j])
            if due < stop:
                links[j], heads[due & mask] = heads[due & mask], j
            j = following
        row = uint64((index - low) * dim)
        for t in range(uint64(dim)):
            tile[row + t] = state[t]
            state[t] += keys[r, 2, t]


@inline
def _small_column(
    table: Any, keys: Any, r: int, j: int, low: int, high: int, run: Any, size: int, tile: Any
) -> None:
    dim, index = keys.shape[2], low
    while index < high:
        offset: Any = int64(uint64(index) % uint64(size))
        count = min(size - offset, high - index)
        if index - offset != int64(run[_TABLE]):  # the last two entries remember the current run
            run[_TABLE], run[_TABLE + 1] = (
                index - offset,
                word_at(table, keys, r, j, index - offset),
            )
        word, cell = run[_TABLE + 1], (index - low) * dim + j
        for t in range(count):
            tile[uint64(cell + t * dim)] = word + run[uint64(offset + t)]
        index += count


def range_kernel(output: int, single: bool) -> Kernel:
    """The kernel that writes rows `first .. last - 1`, of `n` for each replication."""

    def halton(first: int, last: int, table: Any, keys: Any, start: int, n: int, out: Any) -> None:
        dim, small = keys.shape[2], 0
        largest: Any = 0
        for j in range(dim):
            small += keys[0, 1, j] < _SMALL_BASE
            largest = max(largest, int64(keys[0, 1, j]))
        rows = max(4, _TILE // dim)
        tile, state = np.empty(rows * dim, np.uint64), np.empty(dim, np.uint64)
        heads = np.empty(1 << bit_length(min(largest, n, last - first)), np.int64)
        links, columns = np.empty(dim, np.int64), np.empty((small, 2), np.int64)
        runs = np.empty((small, _TABLE + 2), np.uint64)
        for r in range(first // n, (last - 1) // n + 1):
            low, stop = start + max(first - r * n, 0), start + min(last - r * n, n)
            for slot in range(len(heads)):
                heads[slot] = -1
            slot, s = low & (len(heads) - 1), 0
            for j in range(dim):
                if keys[r, 1, j] >= _SMALL_BASE:
                    links[j], heads[slot] = heads[slot], j
                else:
                    columns[s, 0], columns[s, 1] = j, _fill_run(table, keys, r, j, n, runs[s])
                    runs[s, _TABLE], s = ~uint64(0), s + 1
            for index in range(low, stop, rows):
                high = min(index + rows, stop)
                if small < dim:
                    _large_columns(table, keys, r, index, high, stop, (state, heads, links), tile)
                for s in range(small):
                    j, size = columns[s, 0], columns[s, 1]
                    _small_column(table, keys, r, j, index, high, runs[s], size, tile)
                origin = (r * n + index - start) * dim
                convert(_HALTON, output, tile, None, runs, 0, (high - index) * dim, out, origin)

    return kernel(halton, output, single)
