"""How kernels are compiled, and the machine instructions that Numba has no name for."""

import contextlib
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import intrinsic

Kernel = Callable[..., Any]

# Fusing multiply and add is the only liberty taken: it keeps infinities, NaNs and the sum order.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def _sources_checksum() -> int:
    """Of all that a kernel can inline. Numba watches only the file that defines the kernel."""
    here = Path(__file__).parent
    files = [*sorted(here.glob("*.py")), *sorted(here.parent.glob("*.py"))]
    return zlib.crc32(b"".join(file.read_bytes() for file in files))


_SOURCES = _sources_checksum()


class _Cache(FunctionCache):
    """A full disk or a damaged file costs a compilation, where Numba's own cache would raise."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):
            # Numba would first import all that it can compile, SciPy included: half a second.
            # Finished code needs the runtime alone.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def kernel(function: Kernel, *variant: object) -> Kernel:
    """Compile `function` on its first call, and cache it on disk wherever that is possible.

    A closure names its `variant`, because Numba tells cached functions apart by their names.
    """
    function.__qualname__ = "_".join(map(str, (function.__name__, *variant, _SOURCES)))
    compiled = numba.njit(function, **_OPTIONS)
    with contextlib.suppress(RuntimeError):  # no cache directory can be written
        compiled._cache = _Cache(function)
    return compiled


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
