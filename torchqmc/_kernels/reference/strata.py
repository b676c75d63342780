"""Points in the cells of a grid, as `_kernels/strata.py` describes them."""

import torch
from torch import Tensor

from ..memory import empty
from ..plan import Output
from .digits import chunk_rows, hashed
from .floats import to_floats
from .words import shift_right

# Half the spacing of randomised floats, as a 62-bit fraction. A point this far inside its cell is
# still there after rounding.
MARGINS = {torch.float32: 2**38, torch.float64: 2**9}
_LOW = 2**31 - 1


def cell_points(
    table: Tensor, keys: Tensor, indices: Tensor, output: int, dtype: torch.dtype
) -> Tensor:
    """The points `(replications, n, dim)` at a vector of int64 indices."""
    out, rows = (
        empty((len(keys), len(indices), keys.shape[2]), dtype, keys.device),
        chunk_rows(keys),
    )
    for first in range(0, len(indices), rows):
        chunk = indices[None, first : first + rows, None]
        cells = _cells(table, keys, chunk)
        if output == Output.EXACT:
            values = (2 * cells + 1).to(dtype) / (2 * table[:, :1]).to(dtype)
            values.clamp_(max=1 - torch.finfo(dtype).eps / 2)
        else:
            values = to_floats(_jittered(table, keys, chunk, cells, MARGINS[dtype]), output, dtype)
        out[:, first : first + rows] = values
    return out


def swap_or_not(x: Tensor, size: Tensor | int, keys: Tensor) -> Tensor:
    """Hoang, Morris and Rogaway's shuffle of `[0, size)`, with three keys for each round.

    A round pairs `x` with `pivot - x`, and a hash of the pair decides whether they change places.
    """
    for first in range(0, keys.shape[1], 3):
        pivot, factor, term = keys[:, first : first + 3, None].unbind(1)
        partner = pivot - x
        partner += (partner >> 63) & size
        name = torch.maximum(x, partner)
        coin = name * factor + (name >> 32) * (factor >> 32) + term  # only its bit 31 counts
        x = torch.where(coin << 32 < 0, partner, x)
    return x


def _cells(table: Tensor, keys: Tensor, indices: Tensor) -> Tensor:
    count, stride = table[:, :1], table[:, 1:2]
    if keys.shape[1] == 2:
        return indices // stride % count
    turn = shift_right(hashed(indices % stride, keys[:, 2:3], keys), 2)
    return swap_or_not((indices // stride + turn) % count, count, keys[:, 3:])


def _jittered(table: Tensor, keys: Tensor, indices: Tensor, cells: Tensor, margin: int) -> Tensor:
    width, finer, finest = table[:, 2:, None].unbind(1)
    low = cells * width + (cells * finer >> 23) + (cells * finest >> 46)
    u = shift_right(hashed(indices, keys[:, :1], keys), 2)
    crossed = (u >> 31) * (width & _LOW) + (u & _LOW) * (width >> 31)
    offset = (u >> 31) * (width >> 31) + (crossed >> 31)  # `u * width >> 62`, within int64
    inset = (width > 2 * margin + 8) * (margin + 4)  # `low` can be 3 short
    return (low + offset.clamp_(inset, width - inset)) << 2
