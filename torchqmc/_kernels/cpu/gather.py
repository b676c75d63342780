"""Points at arbitrary indices."""

from typing import Any

import numpy as np

from ..plan import Kind
from .compiler import Kernel, kernel
from .floats import convert
from .halton import word_at
from .linear import first_point, tile

_HALTON = int(Kind.HALTON)
_TILE = 512


def gather_kernel(kind: int, output: int, single: bool) -> Kernel:
    """The kernel that writes rows `first .. last - 1`, one for each replication and index."""

    def gather(first: int, last: int, table: Any, keys: Any, indices: Any, out: Any) -> None:
        n, dim = len(indices), keys.shape[2]
        rows = max(1, min(_TILE // dim, n))
        words, point = np.empty(rows * dim, np.uint64), np.empty(dim, np.uint64)
        tiled = np.empty((keys.shape[1], rows * dim), np.uint64)
        for r in range(first // n, (last - 1) // n + 1):
            tile(keys[r], dim, tiled)
            stop = min(last - r * n, n)
            for low in range(max(first - r * n, 0), stop, rows):
                count = min(rows, stop - low)
                for row in range(count):
                    index = indices[low + row]
                    if kind != _HALTON:
                        first_point(kind, table, keys, r, index, point)
                    for j in range(dim):
                        word = word_at(table, keys, r, j, index) if kind == _HALTON else point[j]
                        words[row * dim + j] = word
                convert(kind, output, words, None, tiled, 0, count * dim, out, (r * n + low) * dim)

    return kernel(gather, kind, output, single)
