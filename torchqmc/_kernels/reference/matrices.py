"""Products of bit matrices, in NumPy because plans are made on the host."""

import numpy as np

from ..hashing import Words

_BATCH = 2**15  # words: the temporaries of one batch stay in the cache


def multiply(left: Words, right: Words) -> Words:
    """The products over GF(2) of matrices `(replications, rows, dim)` and `(columns, dim)`.

    A word is a column, with its first row in the top bit. `right` uses only the first `rows` rows.
    """
    result = np.empty((len(left), *right.shape), dtype=np.uint64)
    width = max(256, _BATCH // (len(left) * len(right)))
    used = np.bitwise_or.reduce(right, axis=1).view(np.int64)
    # Each row skips the columns before its first use: Sobol' matrices are triangular.
    firsts = [int((used << row < 0).argmax()) for row in range(left.shape[1])]
    for j in range(0, right.shape[1], width):
        part = slice(j, j + width)
        result[..., part] = _batch(left[..., part], right[:, part].copy(), firsts)
    return result


def _batch(left: Words, right: Words, firsts: list[int]) -> Words:
    product = np.zeros((len(left), *right.shape), dtype=np.uint64)
    for row, first in enumerate(firsts):
        mask = (right[first:].view(np.int64) << row) >> 63
        product[:, first:] ^= left[:, row, None] & mask.view(np.uint64)
    return product
