"""Points in chunks, so that the int64 temporaries stay small beside the output."""

import torch
from torch import Tensor

from ..memory import empty
from ..plan import INDEX_BITS, Kind, Plan
from .floats import to_floats
from .words import combine, offsets, scramble, words

_CPU_CHUNK = 2**18
_DEVICE_CHUNK = 2**24


def draw(
    plan: Plan,
    start: int,
    shape: tuple[int, ...],
    output: int,
    dtype: torch.dtype,
    out: Tensor | None = None,
) -> Tensor:
    """Consecutive points from `start`; `shape` is `([replications,] n, dim)`."""
    result = empty(shape, dtype, plan.keys.device) if out is None else out
    out, n = result.view(plan.keys.shape[0], *shape[-2:]), shape[-2]
    rows, stop = _chunk_rows(plan), start + n
    if plan.kind in (Kind.HALTON, Kind.GRAY_ADD) or n < 256:
        for first in range(start, stop, rows):
            indices = torch.arange(first, min(first + rows, stop), device=out.device)
            chunk = to_floats(words(plan, indices, stop.bit_length()), output, dtype)
            out[:, first - start : first - start + rows] = chunk
    else:
        _draw_blocks(plan, start, output, out, min(rows.bit_length() - 1, n.bit_length()))
    return result


def _draw_blocks(plan: Plan, start: int, output: int, out: Tensor, bits: int) -> None:
    """Block form: each aligned block of `2**bits` words is the first, moved by one offset."""
    size, stop = 2**bits, start + out.shape[1]
    block = plan.keys[:, :1]
    for step in offsets(plan, 2 ** torch.arange(bits, device=out.device), bits).split(1, dim=1):
        block = torch.cat([block, combine(plan, block, step)], dim=1)
    firsts = range(start - start % size, stop, size)
    starts = torch.arange(len(firsts), device=out.device) * size + firsts[0]
    moves = offsets(plan, starts, stop.bit_length()).expand(-1, len(firsts), -1)
    for number, first in enumerate(firsts):
        low, high = max(first, start), min(first + size, stop)
        chunk = combine(plan, block[:, low - first : high - first], moves[:, number, None])
        out[:, low - start : high - start] = to_floats(scramble(plan, chunk), output, out.dtype)


def gather(plan: Plan, indices: Tensor, output: int, dtype: torch.dtype) -> Tensor:
    """The points at a vector of int64 indices, shaped `(replications, n, dim)`."""
    out = empty((plan.keys.shape[0], len(indices), plan.keys.shape[2]), dtype, plan.keys.device)
    rows = _chunk_rows(plan)
    bits = int(indices.max()).bit_length() if indices.is_cpu and len(indices) else INDEX_BITS
    for first in range(0, len(indices), rows):
        chunk = words(plan, indices[first : first + rows], bits)
        out[:, first : first + rows] = to_floats(chunk, output, dtype)
    return out


def _chunk_rows(plan: Plan) -> int:
    values = _CPU_CHUNK if plan.keys.is_cpu else _DEVICE_CHUNK
    return max(2, values // (plan.keys.shape[0] * plan.keys.shape[2]))
