"""Points at arbitrary indices."""

from typing import Any

import numpy as np
from numpy import uint64

from ..plan import Kind, Output
from .compiler import kernel
from .floats import scramble, to_normals, uniform
from .halton import word_at
from .linear import first_point

_HALTON, _NORMAL = int(Kind.HALTON), int(Output.NORMAL)


@kernel
def gather(
    first: int, last: int, table: Any, keys: Any, indices: Any, kind: int, output: int, out: Any
) -> None:
    """Write rows `first .. last - 1`, of `len(indices)` for each replication, to flat `out`."""
    dim = keys.shape[2]
    state = np.empty(dim, np.uint64)
    for row in range(first, last):
        r, index = row // len(indices), indices[row % len(indices)]
        if kind == _HALTON:
            for j in range(dim):
                state[j] = word_at(table, keys, r, j, index)
        else:
            first_point(kind, table, keys, r, index, state)
        own_keys = keys[r]
        for j in range(dim):
            word = scramble(kind, False, state[j], own_keys, j)
            out[uint64(row * dim + j)] = uniform(output, word, out)
    if output == _NORMAL:
        to_normals(out, uint64(first * dim), uint64(last * dim))
