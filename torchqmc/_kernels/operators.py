"""The kernels as `torch.library` operators, which is how the compiler and `torch.func` see them."""

import torch
from torch import Tensor

from .backends import point_kernels
from .plan import Plan


@torch.library.custom_op("torchqmc::draw", mutates_args=())
def draw(
    table: Tensor,
    keys: Tensor,
    kind: int,
    cursor: Tensor | None,
    offset: int,
    n: int,
    output: int,
    dtype: torch.dtype,
) -> Tensor:
    """Points `(replications, n, dim)` from index `cursor + offset`; `cursor` is on the CPU."""
    start = offset if cursor is None else offset + int(cursor)
    shape = (keys.shape[0], n, keys.shape[2])
    return point_kernels(keys.is_cpu).draw(Plan(kind, table, keys), start, shape, output, dtype)


@draw.register_fake
def _(
    table: Tensor,
    keys: Tensor,
    kind: int,
    cursor: Tensor | None,
    offset: int,
    n: int,
    output: int,
    dtype: torch.dtype,
) -> Tensor:
    return keys.new_empty((keys.shape[0], n, keys.shape[2]), dtype=dtype)


@torch.library.custom_op("torchqmc::gather", mutates_args=())
def gather(
    table: Tensor, keys: Tensor, kind: int, indices: Tensor, output: int, dtype: torch.dtype
) -> Tensor:
    """Points `(replications, n, dim)` at a vector of indices."""
    return point_kernels(keys.is_cpu).gather(Plan(kind, table, keys), indices, output, dtype)


@gather.register_fake
def _(
    table: Tensor, keys: Tensor, kind: int, indices: Tensor, output: int, dtype: torch.dtype
) -> Tensor:
    return keys.new_empty((keys.shape[0], indices.shape[0], keys.shape[2]), dtype=dtype)
