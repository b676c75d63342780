"""Nets, lattices and IID points: every kind whose word is linear in the bits of the index.

The state is a flat block of consecutive points, so `dim=2` vectorises as well as `dim=32`. One xor
or addition moves it to the next block, by a step that depends only on how far the carry runs.
"""

from typing import Any

import numpy as np
from numpy import uint64

from ..hashing import GOLDEN
from ..plan import Kind, Output
from .compiler import Kernel, bit_length, inline, kernel, trailing_zeros
from .floats import convert

_XOR, _OWEN, _GRAY_ADD, _HASH = map(int, (Kind.XOR, Kind.OWEN, Kind.GRAY_ADD, Kind.HASH))
_XOR_TOP = -1  # XOR on the top halves of the words
_BLOCK = 384  # values: enough to hide the loop's start-up, few enough to stay in the L1 cache


@inline
def _combine(kind: int, a: Any, b: Any) -> Any:
    return a ^ b if kind <= _OWEN else a + b


@inline
def _column(kind: int, table: Any, r: int, bit: int, j: int) -> Any:
    if kind == _HASH:
        return uint64(GOLDEN) << uint64(bit)
    column = table[uint64(r if len(table) > 1 else 0), uint64(bit), uint64(j)]
    return column >> uint64(32 if kind == _XOR_TOP else 0)


@inline
def first_point(kind: int, table: Any, keys: Any, r: int, index: int, state: Any) -> None:
    """Write the linear part of the words of one point to the start of `state`."""
    for j in range(keys.shape[2]):
        state[j] = keys[r, 0, j] >> uint64(32 if kind == _XOR_TOP else 0)
    rest = index ^ (index >> 1) if kind == _GRAY_ADD else index
    while rest:
        bit = trailing_zeros(rest)
        for j in range(keys.shape[2]):
            state[j] = _combine(kind, state[j], _column(kind, table, r, bit, j))
        rest &= rest - 1


@inline
def _double(kind: int, table: Any, r: int, dim: int, bits: int, state: Any) -> None:
    """Grow one point into its aligned block of `2**bits`."""
    for bit in range(bits):
        half = dim << bit
        for j in range(dim):
            column = _column(kind, table, r, bit, j)
            for t in range(j, half, dim):
                state[uint64(half + t)] = _combine(kind, state[uint64(t)], column)


@inline
def _fill_steps(
    kind: int, table: Any, r: int, dim: int, bits: int, levels: int, steps: Any
) -> None:
    """Row `k` moves a block to the next when the carry sets bit `k` of the block's number.

    The Gray code may clear that bit instead, which row `levels + k` does.
    """
    for k in range(levels):
        for j in range(dim):
            step = _column(kind, table, r, bits + k, j)
            if kind == _GRAY_ADD:
                steps[levels + k, j] = uint64(0) - step
            elif k:
                step = _combine(kind, step, steps[k - 1, j])
                if kind > _OWEN:  # the bit below is now cleared, where the last row set it
                    step -= _column(kind, table, r, bits + k - 1, j) << uint64(1)
            steps[k, j] = step


@inline
def tile(source: Any, dim: int, rows: Any) -> None:
    """Repeat the first `dim` entries of each row of `source` along that row of `rows`."""
    for k in range(len(rows)):
        for j in range(dim):
            value = source[k, j]
            for t in range(j, rows.shape[1], dim):
                rows[k, uint64(t)] = value


@inline
def _step_to(kind: int, block: int, levels: int) -> int:
    """The row of steps that leads to `block`."""
    k = trailing_zeros(block)
    return k + levels if kind == _GRAY_ADD and (block >> (k + 1)) & 1 else k


@inline
def _block_bits(kind: int, dim: int, rows: int) -> int:
    bits = 0
    while kind != _GRAY_ADD and (dim << bits) < _BLOCK and (32 << bits) <= rows:
        bits += 1
    return bits


def range_kernel(kind: int, output: int, single: bool) -> Kernel:
    """The kernel that writes rows `first .. last - 1`, of `n` for each replication."""
    name, keyed = Kind(kind).name, kind in (_OWEN, _HASH)
    narrow = single and kind <= _OWEN and output != Output.EXACT  # twice as many words at a time
    word, kind = (np.uint32, _XOR_TOP if kind == _XOR else kind) if narrow else (np.uint64, kind)

    def linear(first: int, last: int, table: Any, keys: Any, start: int, n: int, out: Any) -> None:
        dim = keys.shape[2]
        bits = _block_bits(kind, dim, min(n, last - first))
        state = np.empty(dim << bits, word)
        tiled = np.empty((keys.shape[1], len(state)), word)
        for r in range(first // n, (last - 1) // n + 1):
            low, high = start + max(first - r * n, 0), start + min(last - r * n, n)
            first_block, last_block = low >> bits, (high - 1) >> bits
            levels = bit_length(first_block ^ last_block)
            # The last block takes a step that nobody reads, so there is always a row.
            steps = np.empty((max(levels << (kind == _GRAY_ADD), 1), len(state)), word)
            _fill_steps(kind, table, r, dim, bits, levels, steps)
            tile(steps, dim, steps)
            if keyed:
                tile(keys[r], dim, tiled)
            first_point(kind, table, keys, r, first_block << bits, state)
            _double(kind, table, r, dim, bits, state)
            for block in range(first_block, last_block + 1):
                index, k = block << bits, _step_to(kind, block + 1, levels) * (block < last_block)
                begin, end = max(low - index, 0) * dim, min(high - index, 1 << bits) * dim
                for t in range(begin):
                    state[t] = _combine(kind, state[t], steps[k, t])
                origin = (r * n + index - start) * dim
                convert(kind, output, state, steps[k], tiled, begin, end, out, origin)

    return kernel(linear, name, output, single)
