"""Products of bit matrices."""

from typing import Any

import numpy as np
from numpy import int64, uint64

from ..hashing import Words
from .compiler import kernel


@kernel
def _multiply(left: Any, right: Any, out: Any) -> None:
    count = len(right)
    columns, product = np.empty(count, np.uint64), np.empty(count, np.uint64)
    for j in range(right.shape[1]):
        for k in range(count):
            columns[k] = right[k, j]
        for r in range(len(left)):
            for k in range(count):
                product[k] = 0
            for row in range(left.shape[1]):
                factor = left[r, row, j]
                for k in range(count):
                    product[k] ^= factor if int64(columns[k] << uint64(row)) < 0 else uint64(0)
            for k in range(count):
                out[r, k, j] = product[k]


def multiply(left: Words, right: Words) -> Words:
    """As in `reference.matrices`."""
    out = np.empty((len(left), *right.shape), np.uint64)
    _multiply(left, np.ascontiguousarray(right), out)
    return out
