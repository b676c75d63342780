"""How a draw is shared among programs. Only the kind, the output and the dtype pick the code."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..plan import INDEX_BITS, Kind, Output, Plan
from . import kernels
from .halton import Digits

Options = dict[str, Any]

LANES = 128
MAX_STEPS = 256  # for one program: enough to hide its start-up, few enough to balance the load
MIN_PROGRAMS = 512  # a few for each multiprocessor of a large GPU
MAX_GRID = 2**23  # AMD counts the threads of a grid in 32 bits


def options(registers: int | None = None, amd: bool = torch.version.hip is not None) -> Options:
    """One lane to a thread, and no contraction, so that every kernel rounds a normal alike."""
    limit = {} if amd or registers is None else {"maxnreg": registers}
    return {"num_warps": 2 if amd else 4, "enable_fp_fusion": False, **limit}


class Launch(NamedTuple):
    """A kernel and its arguments after the number of the first program."""

    kernel: Any
    programs: int
    arguments: tuple[Any, ...]
    registers: int | None = None

    def run(self) -> None:
        """Queue the programs on the current stream of the current device."""
        for first in range(0, self.programs, MAX_GRID):
            grid = (min(self.programs - first, MAX_GRID),)
            self.kernel[grid](first, *self.arguments, **options(self.registers))


def linear_range(
    plan: Plan, start: int, n: int, output: int, out: Tensor, tiles: int | None = None
) -> Launch:
    """`n` points from `start`, with up to `tiles` tiles for each program."""
    replications, _, dim = plan.keys.shape
    steps = _steps(plan, output, out)
    block_bits = min(_block_bits(dim, LANES), ((n - 1) // steps).bit_length())
    tile = steps << block_bits
    count = _ceil(start % tile + n, tile)
    width = replications * _ceil(dim << block_bits, LANES)
    chunk_bits = (_ceil(count, tiles or _tiles(width * count, steps)) - 1).bit_length()
    gray = int(plan.kind == Kind.GRAY_ADD)
    if gray and count > 1:
        chunk_bits = max(chunk_bits, 1)
    stride_bits = tile.bit_length() - 1 + chunk_bits
    mask = (1 << min(plan.table.shape[1], INDEX_BITS)) - 1
    constants = (int(Kind.ADD) if gray else plan.kind, int(output), LANES, steps)
    arguments = (*_common(plan, out), start, n, mask, gray, block_bits, stride_bits, *constants)
    return Launch(kernels.linear_range, width << chunk_bits, arguments)


def halton_range(
    plan: Plan,
    digits: Digits,
    start: int,
    n: int,
    output: int,
    out: Tensor,
    tiles: int | None = None,
) -> Launch:
    """As `linear_range`."""
    replications, _, dim = plan.keys.shape
    steps = _steps(plan, output, out)
    block = min(_block_rows(dim, LANES), _ceil(n, steps), digits.span // steps)
    tile = steps * block
    width = replications * _ceil(dim * block, LANES)
    span = tile * min(tiles or _tiles(width * _ceil(n, tile), steps), digits.span // tile)
    chunks = _ceil(n, span)
    tables = (plan.table.shape[1], digits.radices, digits.terms, digits.terms.shape[1])
    constants = (int(output), LANES, steps)
    arguments = (*_common(plan, out), start, n, *tables, block, span, chunks, *constants)
    # Given no limit, NVIDIA's assembler aims lower than normals need, and spills.
    registers = 128 if output == Output.NORMAL else None
    return Launch(kernels.halton_range, width * chunks, arguments, registers)


def gather(plan: Plan, indices: Tensor, output: int, out: Tensor) -> Launch:
    """The points at a vector of int64 indices."""
    rows, size = plan.table.shape[1], out.numel()
    rows = rows if plan.kind == Kind.HALTON else min(rows, INDEX_BITS)
    choices = (plan.kind, int(output), LANES)
    arguments = (*_common(plan, out), indices.contiguous(), len(indices), size, rows, *choices)
    return Launch(kernels.gather, _ceil(size, LANES), arguments)


def _common(plan: Plan, out: Tensor) -> tuple[Any, ...]:
    (copies, rows, dim), keys = plan.table.shape, plan.keys
    table_stride = rows * dim if copies > 1 else 0
    return out, plan.table.contiguous(), keys.contiguous(), table_stride, keys.shape[1] * dim, dim


def _ceil(a: int, b: int) -> int:
    return -(-a // b)


def _steps(plan: Plan, output: int, out: Tensor) -> int:
    """The values that a lane works on at once: fewer where they would take too many registers."""
    long = output == Output.NORMAL and (out.dtype is torch.float64 or plan.kind == Kind.HALTON)
    return 4 if long else 8


def _tiles(total: int, steps: int) -> int:
    return max(1, min(total // MIN_PROGRAMS, MAX_STEPS // steps))


@functools.cache
def _block_bits(dim: int, lanes: int) -> int:
    """The smallest block that fills its programs, or nearly does and ends on a 32-byte sector."""
    bits = 0
    while (cells := dim << bits) % lanes and (cells < 16 * lanes or cells % 8):
        bits += 1
    return bits


@functools.cache
def _block_rows(dim: int, lanes: int) -> int:
    """The fewest rows that fill their programs as far as can be, and to seven eighths at least."""
    parts = _ceil(dim, lanes)
    while 8 * (parts * lanes % dim) > parts * lanes:
        parts += 1
    return parts * lanes // dim
