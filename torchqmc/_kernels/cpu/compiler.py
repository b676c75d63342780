"""How kernels are compiled, and the machine instructions that Numba has no name for."""

from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.extending import intrinsic

Kernel = Callable[..., Any]

# Fusing multiply and add is the only liberty taken: it keeps infinities, NaNs and the sum order.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Kernel, *variant: object) -> Kernel:
    """Compile `function` on its first call, and cache it on disk wherever that is possible.

    A closure names its `variant`, because Numba tells cached functions apart by their names. The
    cache follows the function's own file alone: touch that file after changing a helper.
    """
    function.__qualname__ = "_".join(map(str, (function.__name__, *variant)))
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # no cache directory can be written
        return numba.njit(function, **_OPTIONS)


def inline(function: Kernel) -> Kernel:
    """Compile a helper that melts into its caller, so that the caller's loop can vectorise."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


@intrinsic
def trailing_zeros(context: Any, value: Any) -> Any:
    """The position of the lowest set bit."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], context.get_constant(types.boolean, False))

    return value(value), generate


@intrinsic
def bit_length(context: Any, value: Any) -> Any:
    """The position after the highest set bit."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zeros = builder.ctlz(args[0], context.get_constant(types.boolean, False))
        return builder.sub(context.get_constant(value, value.bitwidth), zeros)

    return value(value), generate
