"""The kernels as `torch.library` operators, which is how the compiler and `torch.func` see them."""

from typing import Any

import torch
from torch import Tensor

from .backends import point_kernels
from .plan import Plan

# `draw` reads its cursor on the host, so the compiler must keep it out of its CUDA graphs.
_UNSAFE = getattr(torch.Tag, "cudagraph_unsafe", None)
OUTSIDE_GRAPHS: dict[str, Any] = {} if _UNSAFE is None else {"tags": (_UNSAFE,)}


@torch.library.custom_op("torchqmc::draw", mutates_args=(), **OUTSIDE_GRAPHS)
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
    if cursor is not None and keys.is_cuda and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "a sampler's cursor cannot be read inside a CUDA graph, which would replay the same "
            "points; draw outside the compiled function, or compile it without CUDA graphs"
        )
    start = offset if cursor is None else offset + int(cursor)
    shape = (keys.shape[0], n, keys.shape[2])
    kernels = point_kernels(keys.is_cpu, keys)
    return kernels.draw(Plan(kind, table, keys), start, shape, output, dtype)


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
    kernels = point_kernels(keys.is_cpu, keys)
    return kernels.gather(Plan(kind, table, keys), indices, output, dtype)


@gather.register_fake
def _(
    table: Tensor, keys: Tensor, kind: int, indices: Tensor, output: int, dtype: torch.dtype
) -> Tensor:
    return keys.new_empty((keys.shape[0], indices.shape[0], keys.shape[2]), dtype=dtype)


@gather.register_vmap
def _(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> tuple[Tensor, int]:
    """Batched indices are one longer gather. A plan is no parameter, so it is never batched."""
    table, keys, kind, indices, output, dtype = arguments
    indices = indices.movedim(axes[3], 0)
    points = gather(table, keys, kind, indices.flatten(), output, dtype)
    return points.unflatten(1, indices.shape), 1
