"""Products of bit matrices."""

from typing import Any

import numpy as np
from numpy import uint64

from ..hashing import Words
from .compiler import kernel


@kernel
def _multiply(left: Any, right: Any, out: Any) -> None:
    sums = np.zeros((16, 16), np.uint64)  # for each four rows, what each of their values adds
    for r in range(len(left)):
        for j in range(right.shape[1]):
            for row in range(left.shape[1] - 1, -1, -1):
                group, bit, factor = uint64(row >> 2), uint64(8 >> (row & 3)), left[r, row, j]
                for value in range(bit):
                    sums[group, bit + value] = sums[group, value] ^ factor
            for k in range(len(right)):
                rest, total, group = right[k, j], uint64(0), uint64(0)
                while rest:
                    total ^= sums[group, rest >> uint64(60)]
                    rest, group = rest << uint64(4), group + uint64(1)
                out[r, k, j] = total


def multiply(left: Words, right: Words) -> Words:
    """As in `reference.matrices`."""
    out = np.empty((len(left), *right.shape), np.uint64)
    _multiply(left, np.ascontiguousarray(right), out)
    return out
