"""Base-2 generating matrices as words `(..., columns, dim)`, the first row in the top bit."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from .._kernels.hashing import Stream, Words, random_words

A = TypeVar("A", Words, Tensor)

_BATCH = 2**15  # words: the temporaries of one batch stay in the cache
_REVERSED_BYTES = np.array([int(f"{byte:08b}"[::-1], 2) for byte in range(256)], dtype=np.uint8)


def linear_scramble(columns: Words, seed: int, replications: int) -> Words:
    """Multiply each matrix by a random lower triangular one with a unit diagonal."""
    # For each row, the first column that uses it: Sobol' matrices are triangular.
    used = to_digits(np.bitwise_or.reduce(columns, axis=1)[:, None], 64)[0]
    firsts = {row: int(used[row].argmax()) for row in range(64) if used[row].any()}
    lower = random_words(
        seed, Stream.MATRIX, replications, max(firsts, default=0) + 1, columns.shape[1]
    )
    lower |= np.uint64(2**63)
    lower >>= np.arange(lower.shape[1], dtype=np.uint64)[:, None]
    result = np.empty((replications, *columns.shape), dtype=np.uint64)
    width = max(256, _BATCH // (replications * len(columns)))
    for j in range(0, columns.shape[1], width):
        part = slice(j, j + width)
        result[..., part] = _multiply(lower[..., part], columns[:, part].copy(), firsts)
    return result


def _multiply(lower: Words, columns: Words, firsts: dict[int, int]) -> Words:
    product = np.zeros((len(lower), *columns.shape), dtype=np.uint64)
    for row, first in firsts.items():
        mask = (columns[first:].view(np.int64) << row) >> 63
        product[:, first:] ^= lower[:, row, None] & mask.view(np.uint64)
    return product


def gray_order(columns: Words) -> Words:
    """The matrices that give at index `i` what these give at `i ^ (i >> 1)`."""
    result = columns.copy()
    result[..., 1:, :] ^= columns[..., :-1, :]
    return result


def reverse_bits(words: Words) -> Words:
    """Mirror the 64 bits of each word."""
    return _REVERSED_BYTES[np.ascontiguousarray(words).byteswap().view(np.uint8)].view(np.uint64)


def interlace(words: A, factor: int) -> A:
    """Merge each `factor` adjacent coordinates into one, taking their digits in turn."""
    if factor == 1:
        return words
    result: Any = words[..., ::factor] & 0
    for row in range(64):
        digit = (words[..., row % factor :: factor] >> (63 - row // factor)) & 1
        result |= digit << (63 - row)
    return result


def to_digits(columns: Words, rows: int) -> NDArray[np.uint8]:
    """The matrices as digits `(dim, rows, columns)`."""
    octets = np.ascontiguousarray(columns.T, dtype=">u8")[..., None].view(np.uint8)
    return np.unpackbits(octets, axis=-1, count=rows).transpose(0, 2, 1)
