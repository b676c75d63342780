"""Normals to paths in one pass: a few rows at a time are mapped and finished in the cache.

`out` may be `z` itself. Tiles are wider than the last columns of a row, and spill into the next
row; so the last columns go first, and the others then overwrite the spill.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import threads, tiles
from .compiler import inline, kernel
from .tiles import PRODUCT_ROWS, REGISTER

Array = NDArray[Any]
Last = tuple[Array, Array, Array, bool]  # the scale, offset and initial value; whether geometric

_SLACK = 64  # elements by which a stripe or a tile can overrun
_BLOCK = 8 * PRODUCT_ROWS


def finish(w: Array, last: Last, out: Array) -> None:
    """The last step alone, for `w` and `out` shaped `(rows, dim)`."""
    arguments = (w.ravel(), w.shape[1], *last, out.ravel())
    threads.run(_finish_rows, len(w), w.size * (1 + 3 * last[3]), *arguments)


def linear(z: Array, matrix: Array, last: Last, out: Array) -> None:
    """`z @ matrix`, finished."""
    cost = 2 + len(matrix) * z.itemsize // 48 + 3 * last[3]
    arguments = (z.ravel(), _panels(matrix), len(matrix), *last, out.ravel())
    threads.run(_linear_rows, len(z), z.size * cost, *arguments)


def chain(z: Array, steps: Array, weights: Array, last: Last, out: Array) -> None:
    """A recurrence on the steps, finished."""
    arguments = (z.ravel(), steps, weights, z.shape[1], *last, out.ravel())
    threads.run(_chain_rows, len(z), z.size * (3 + 3 * last[3]), *arguments)


@inline
def _scratch(size: int, like: Array) -> Array:
    """Zeros that start on a cache line."""
    raw = np.zeros(size + 2 * _SLACK, like.dtype)
    return raw[(-raw.ctypes.data & 63) // like.itemsize :]


@inline
def _cycle(scale: Array, offset: Array, initial: Array, dim: int) -> Array:
    cycle = np.empty((3, dim + _SLACK), scale.dtype)
    for row, part in enumerate((scale, offset, initial)):
        for j in range(dim + _SLACK):
            cycle[row, j] = part[j] if j < len(part) else cycle[row, j - len(part)]
    return cycle


@kernel
def _finish(
    geometric: bool, w: Array, at: int, count: int, cycle: Array, dim: int, out: Array, to: int
) -> None:
    if geometric:
        tiles.finish(True, w, at, count, cycle, dim, out, to)
    else:
        tiles.finish(False, w, at, count, cycle, dim, out, to)


@inline
def _readable(z: Array, at: int, count: int, needed: int, spare: Array) -> tuple[Array, int]:
    """Where `needed` values can be read, of which the first `count` are those from `z[at]`."""
    if at + needed <= len(z):
        return z, at
    for t in range(count):
        spare[t] = z[at + t]
    return spare, 0


@kernel
def _finish_rows(
    first: int,
    last: int,
    w: Array,
    dim: int,
    scale: Array,
    offset: Array,
    initial: Array,
    geometric: bool,
    out: Array,
) -> None:
    cycle = _cycle(scale, offset, initial, dim)
    _finish(geometric, w, first * dim, (last - first) * dim, cycle, dim, out, first * dim)


@kernel
def _panels(matrix: Array) -> Array:
    """The columns in panels of two registers, one panel after another."""
    dim, width = len(matrix), 2 * REGISTER // matrix.itemsize
    panels = _scratch((dim + width) * dim, matrix)
    for column in range(0, dim, width):
        for row in range(dim):
            for j in range(min(width, dim - column)):
                panels[column * dim + row * width + j] = matrix[row, column + j]
    return panels


@kernel
def _linear_rows(
    first: int,
    last: int,
    z: Array,
    panels: Array,
    dim: int,
    scale: Array,
    offset: Array,
    initial: Array,
    geometric: bool,
    out: Array,
) -> None:
    width, cycle = 2 * REGISTER // z.itemsize, _cycle(scale, offset, initial, dim)
    block = min(_BLOCK, last - first + PRODUCT_ROWS) * dim
    spare, w = _scratch(block, z), _scratch(block, z)
    for row in range(first, last, _BLOCK):
        count = min(_BLOCK, last - row) * dim
        source, at = _readable(z, row * dim, count, count + (PRODUCT_ROWS - 1) * dim, spare)
        for column in range((dim - 1) // width * width, -1, -width):
            panel = panels[column * dim :]
            for t in range(0, count, PRODUCT_ROWS * dim):
                if 2 * (dim - column) > width:
                    tiles.multiply(2, source, at + t, dim, panel, w, t + column)
                else:
                    tiles.multiply(1, source, at + t, dim, panel, w, t + column)
        _finish(geometric, w, 0, count, cycle, dim, out, row * dim)


@inline
def _run_links(normals: Array, path: Array, steps: Array, weights: Array, pitch: int) -> None:
    """Both arrays hold a register of paths for each step and asset; a step is `pitch` long."""
    for lane in range(0, pitch, REGISTER // path.itemsize):
        for j in range(np.uint64(steps.shape[1])):
            left, middle, right = steps[0, j] * pitch, steps[1, j] * pitch, steps[2, j] * pitch
            places = (left + lane, middle + lane, right + lane)
            factors = (weights[0, j], weights[1, j], weights[2, j])
            tiles.link(normals, np.int64(j) * pitch + lane, path, places, factors)


@kernel
def _chain_rows(
    first: int,
    last: int,
    z: Array,
    steps: Array,
    weights: Array,
    dim: int,
    scale: Array,
    offset: Array,
    initial: Array,
    geometric: bool,
    out: Array,
) -> None:
    width, cycle = REGISTER // z.itemsize, _cycle(scale, offset, initial, dim)
    size, pitch = dim * width, dim // steps.shape[1] * width
    spare, normals, path = _scratch(size, z), _scratch(size, z), _scratch(size + pitch, z)
    for row in range(first, last, width):
        count = min(width, last - row) * dim
        source, at = _readable(z, row * dim, count, size + width, spare)
        for column in range(0, dim, width):
            tiles.transpose(source, at + column, dim, normals, column * width, width)
        _run_links(normals, path, steps, weights, pitch)
        for column in range((dim - 1) // width * width, -1, -width):
            tiles.transpose(path, pitch + column * width, width, normals, column, dim)
        _finish(geometric, normals, 0, count, cycle, dim, out, row * dim)
