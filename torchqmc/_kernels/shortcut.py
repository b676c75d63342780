"""Small draws on the CPU, where Python's calls would take longer than the kernel."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .backends import point_kernels
from .memory import NUMPY_DTYPES
from .plan import Plan

Reserve = Callable[[int, int], int]
Shortcut = Callable[[int, Reserve], Tensor | None]

_MOST_VALUES = 2**14


def bind(
    plan: Plan, output: int, dtype: torch.dtype, replications: int | None, capacity: int
) -> Shortcut | None:
    """`draw`, with all that does not change between calls settled now; None if no kernel suits.

    The result takes `n` and the cursor's `reserve`. For anything unusual it returns None and
    reserves nothing, and the caller goes the long way.
    """
    kernels = point_kernels(True) if plan.host else None
    if kernels is None or not hasattr(kernels, "range_kernel"):
        return None
    task, element = (
        kernels.range_kernel(plan.kind, output, dtype is torch.float32),
        NUMPY_DTYPES[dtype],
    )
    table, keys = plan.arrays()
    count, _, dim = keys.shape
    most = _MOST_VALUES // (count * dim)
    modes, transforms = (
        torch._C._len_torch_dispatch_stack,
        torch._C._are_functorch_transforms_active,
    )
    empty, from_numpy = np.empty, torch.from_numpy
    task(0, 1, table, keys, 0, 1, empty(dim, element))  # compile before any index is reserved

    def draw(n: int, reserve: Reserve) -> Tensor | None:
        if type(n) is not int or not 0 < n <= most or modes() or transforms():
            return None
        if point_kernels(True) is not kernels:
            return None
        array = empty((count, n, dim) if replications else (n, dim), element)
        task(0, count * n, table, keys, reserve(n, capacity), n, array.ravel())
        return from_numpy(array)

    return draw
