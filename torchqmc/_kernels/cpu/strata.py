"""Points in the cells of a grid. A tile of indices takes each round of the shuffle together."""

from typing import Any

import numpy as np
import torch
from numpy import int64, uint64
from torch import Tensor

from ..memory import empty_array
from ..plan import Output
from ..reference.strata import MARGINS
from . import threads
from .compiler import inline, kernel
from .digits import hashed, to_floats

_EXACT = int(Output.EXACT)
_TILE = 2**13  # values
_COST = 32  # relative to a base-2 value


def cell_points(
    table: Tensor, keys: Tensor, indices: Tensor, output: int, dtype: torch.dtype
) -> Tensor:
    """The points `(replications, n, dim)` at a vector of int64 indices."""
    array = empty_array((len(keys), len(indices), keys.shape[2]), dtype)
    words = [tensor.numpy().view(np.uint64) for tensor in (table[0], keys, indices.contiguous())]
    arguments = (*words, output, MARGINS[dtype], 1 - torch.finfo(dtype).eps / 2, array.ravel())
    threads.run(_cell_points, len(keys) * len(indices), array.size * _COST, *arguments)
    return torch.from_numpy(array)


@inline
def _hashed(counter: Any, key: int, keys: Any, j: int) -> Any:
    return hashed(counter, keys[key, j], keys[1, j]) >> uint64(2)


@inline
def _place(table: Any, keys: Any, j: int, indices: Any, cells: Any) -> None:
    count, stride, shuffled = table[0, j], table[1, j], len(keys) > 2
    first_turn = _hashed(uint64(0), 2, keys, j) % count if shuffled else uint64(0)
    for t in range(len(indices)):
        index = indices[t]
        if stride == 1 and index < count:  # a Latin hypercube needs no division
            cells[t] = min(index + first_turn, index + first_turn - count)
        else:
            turn = _hashed(index % stride, 2, keys, j) if shuffled else uint64(0)
            cells[t] = (index // stride + turn) % count


@inline
def _shuffle(count: int, keys: Any, j: int, n: int, cells: Any) -> None:
    for first in range(3, len(keys), 3):
        pivot, factor, term = int64(keys[first, j]), keys[first + 1, j], keys[first + 2, j]
        for t in range(n):
            x = cells[t]
            partner = pivot - x + (count if x > pivot else 0)
            cells[t] = partner if int64(uint64(max(x, partner)) * factor + term) < 0 else x


@inline
def _jittered(table: Any, keys: Any, j: int, index: Any, cell: Any, margin: Any) -> Any:
    width = table[2, j]
    low = cell * width + (cell * table[3, j] >> uint64(23)) + (cell * table[4, j] >> uint64(46))
    inset = margin + uint64(4) if width > uint64(2) * margin + uint64(8) else uint64(0)
    offset = min(max(_hashed(index, 0, keys, j) % width, inset), width - inset)
    return (low + offset) << uint64(2)


@kernel
def _cell_points(
    first: int,
    last: int,
    table: Any,
    keys: Any,
    indices: Any,
    output: int,
    margin: int,
    top: float,
    out: Any,
) -> None:
    n, dim, real = len(indices), keys.shape[2], out.dtype.type
    row, rows = first, min(max(_TILE // dim, 64), 512, n)
    cells, words = np.empty(rows, int64), np.empty(rows * dim, uint64)
    while row < last:
        own_keys, tile = keys[row // n], indices[row % n : row % n + min(rows, last - row)]
        for j in range(dim):
            _place(table, own_keys, j, tile, cells)
            _shuffle(int64(table[0, j]), own_keys, j, len(tile), cells)
            for t in range(len(tile)):
                if output == _EXACT:
                    middle = real(2 * cells[t] + 1) / real(2 * int64(table[0, j]))
                    out[uint64((row + t) * dim + j)] = min(middle, real(top))
                else:
                    word = _jittered(table, own_keys, j, tile[t], uint64(cells[t]), uint64(margin))
                    words[uint64(t * dim + j)] = word
        if output != _EXACT:
            to_floats(output, words, own_keys, len(tile) * dim, out, row * dim)
        row += len(tile)
