"""Nets, lattices and IID points: every kind whose word is linear in the bits of the index.

The state is a flat block of consecutive points, so `dim=2` vectorises as well as `dim=32`. One xor
or addition moves it to the next block, by a step that depends only on how far the carry runs.
"""

from typing import Any

import numpy as np
from numpy import uint64

from ..hashing import GOLDEN
from ..plan import Kind
from .compiler import Kernel, bit_length, inline, kernel, trailing_zeros
from .floats import convert

_XOR, _OWEN, _GRAY_ADD, _HASH = map(int, (Kind.XOR, Kind.OWEN, Kind.GRAY_ADD, Kind.HASH))
_BLOCK = 384  # values: enough to hide the loop's start-up, few enough to stay in the L1 cache


@inline
def _combine(kind: int, a: Any, b: Any) -> Any:
    return a ^ b if kind <= _OWEN else a + b


@inline
def _column(kind: int, table: Any, r: int, bit: int, j: int) -> Any:
    if kind == _HASH:
        return uint64(GOLDEN) << uint64(bit)
    return table[uint64(r if len(table) > 1 else 0), uint64(bit), uint64(j)]


@inline
def first_point(kind: int, table: Any, keys: Any, r: int, index: int, state: Any) -> None:
    """Write the linear part of the words of one point to the start of `state`."""
    for j in range(keys.shape[2]):
        state[j] = keys[r, 0, j]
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
def _fill_steps(kind: int, table: Any, r: int, dim: int, bits: int, steps: Any) -> None:
    """Row `k` moves a block to the next when the carry sets bit `k` of the block's number."""
    for k in range(len(steps)):
        for j in range(dim):
            step = _column(kind, table, r, bits + k, j)
            if k and kind != _GRAY_ADD:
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
def _advance(kind: int, block: int, steps: Any, state: Any) -> None:
    k = trailing_zeros(block)
    if kind == _GRAY_ADD and (block >> (k + 1)) & 1:  # the Gray code clears this bit
        for t in range(len(state)):
            state[t] -= steps[k, t]
    else:
        for t in range(len(state)):
            state[t] = _combine(kind, state[t], steps[k, t])


@inline
def _block_bits(kind: int, dim: int, rows: int) -> int:
    bits = 0
    while kind != _GRAY_ADD and (dim << bits) < _BLOCK and (32 << bits) <= rows:
        bits += 1
    return bits


def tiled_key_type(kind: int, single: bool) -> Any:
    """Narrow keys make `convert` scramble in 32 bits, twice as many at a time."""
    return np.uint32 if single and kind == _OWEN else np.uint64


def range_kernel(kind: int, output: int, single: bool) -> Kernel:
    """The kernel that writes rows `first .. last - 1`, of `n` for each replication."""
    keyed = kind in (_OWEN, _HASH)
    key_type = tiled_key_type(kind, single)

    def linear(first: int, last: int, table: Any, keys: Any, start: int, n: int, out: Any) -> None:
        dim = keys.shape[2]
        bits = _block_bits(kind, dim, min(n, last - first))
        state = np.empty(dim << bits, np.uint64)
        tiled = np.empty((keys.shape[1], len(state)), key_type)
        for r in range(first // n, (last - 1) // n + 1):
            low, high = start + max(first - r * n, 0), start + min(last - r * n, n)
            first_block, last_block = low >> bits, (high - 1) >> bits
            steps = np.empty((bit_length(first_block ^ last_block), len(state)), np.uint64)
            _fill_steps(kind, table, r, dim, bits, steps)
            tile(steps, dim, steps)
            if keyed:
                tile(keys[r], dim, tiled)
            first_point(kind, table, keys, r, first_block << bits, state)
            _double(kind, table, r, dim, bits, state)
            for block in range(first_block, last_block + 1):
                index = block << bits
                begin, end = max(low - index, 0) * dim, min(high - index, 1 << bits) * dim
                convert(kind, output, state, tiled, begin, end, out, (r * n + index - start) * dim)
                if block < last_block:
                    _advance(kind, block + 1, steps, state)

    return kernel(linear, kind, output, single)
