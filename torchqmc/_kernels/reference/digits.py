"""Digital nets in an odd prime base, as `_kernels/digits.py` describes them."""

import functools
import itertools

import torch
from torch import Tensor

from ..hashing import GOLDEN
from ..memory import empty
from ..plan import Kind, Plan
from .floats import to_floats
from .words import scramble, shift_right, signed

_CPU_CHUNK = 2**18
_DEVICE_CHUNK = 2**24


@functools.cache
def digit_weights(base: int) -> tuple[tuple[int, int], ...]:
    """For each digit that float64 can see, its value as a word and the 32 bits that follow."""
    depth = next(count for count in itertools.count(1) if base**count >= 2**53)
    return tuple(divmod(2**96 // base ** (row + 1), 2**32) for row in range(depth))


def chunk_rows(keys: Tensor) -> int:
    """How many points keep the int64 temporaries small beside the output."""
    return max(1, (_CPU_CHUNK if keys.is_cpu else _DEVICE_CHUNK) // (len(keys) * keys.shape[2]))


def hashed(counters: Tensor, offset: Tensor, keys: Tensor) -> Tensor:
    """The words of `Kind.HASH` with `offset` as the first key."""
    return scramble(Plan(Kind.HASH, keys, keys), counters * signed(GOLDEN) + offset)


def affine_map(words: Tensor, base: int) -> tuple[Tensor, Tensor]:
    """A random factor in `[1, base)` and a term in `[0, base)`, for a base below 2^16."""
    factor = (shift_right(words * signed(GOLDEN), 32) * (base - 1) >> 32) + 1
    return factor, shift_right(words, 17) * base >> 47


def net_points(
    table: Tensor,
    keys: Tensor,
    indices: Tensor,
    base: int,
    interlace: int,
    output: int,
    dtype: torch.dtype,
) -> Tensor:
    """The points `(replications, n, dim)` at a vector of int64 indices."""
    weights, rows = digit_weights(base), chunk_rows(keys)
    out = empty((len(keys), len(indices), keys.shape[2] // len(weights)), dtype, keys.device)
    for first in range(0, len(indices), rows):
        digits = _linear_digits(table, keys, indices[first : first + rows], base)
        if keys.shape[1] > 1:
            digits = _nested(digits, keys, base, interlace)
        out[:, first : first + rows] = to_floats(_words(digits, weights), output, dtype)
    return out


def _linear_digits(table: Tensor, keys: Tensor, indices: Tensor, base: int) -> Tensor:
    largest = int(indices.max()) if indices.is_cpu else base ** table.shape[1]
    total = keys[:, :1].repeat(1, len(indices), 1)
    for column in range(table.shape[1]):
        if base**column <= largest:
            total += (indices // base**column % base)[:, None] * table[:, column, None]
    return total % base


def _nested(digits: Tensor, keys: Tensor, base: int, interlace: int) -> Tensor:
    depth = len(digit_weights(base))
    prefixes = torch.zeros_like(digits)
    for row in range(interlace, depth):
        before = (..., slice(row - interlace, None, depth))
        prefixes[..., row::depth] = prefixes[before] * base + digits[before]
    factor, term = affine_map(hashed(prefixes, keys[:, 2:3], keys), base)
    return (factor * digits + term) % base


def _words(digits: Tensor, weights: tuple[tuple[int, int], ...]) -> Tensor:
    whole, rest = (torch.zeros_like(digits[..., :: len(weights)]) for _ in range(2))
    for row, (high, low) in enumerate(weights):
        whole += digits[..., row :: len(weights)] * high
        rest += digits[..., row :: len(weights)] * low
    return whole + (rest >> 32)
