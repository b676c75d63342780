"""Which backend runs on a device."""

import contextlib
import functools
import importlib
import warnings
from collections.abc import Iterator
from types import ModuleType

import torch

from .. import _checks
from . import reference

_reference_only = False


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Run with the plain torch kernels (`"reference"`) or the fastest ones (`"auto"`).

    The choice holds for the whole process. It changes the speed, and not the uniforms.

    >>> with qmc.use_backend("reference"):
    ...     qmc.backend("cpu")
    'reference'
    """
    global _reference_only
    _checks.choice("backend", name, ("reference", "auto"))
    before, _reference_only = _reference_only, name == "reference"
    try:
        yield
    finally:
        _reference_only = before


def backend(device: torch.device | str = "cpu") -> str:
    """The kernels that run on `device`: `"reference"`, `"numba"` or `"triton"`.

    >>> qmc.backend("meta")
    'reference'
    """
    return "numba" if torch.device(device).type == "cpu" and cpu_kernels("points") else "reference"


def cpu_kernels(name: str) -> ModuleType | None:
    """The module `cpu.<name>`, or None if the reference kernels are to run in its place."""
    return None if _reference_only else _load_cpu(name)


@functools.cache
def _load_cpu(name: str) -> ModuleType | None:
    return importlib.import_module(f"{__package__}.cpu.{name}") if _numba_loads() else None


@functools.cache
def _numba_loads() -> bool:
    try:
        numba = importlib.import_module("numba")
        if numba.config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set")
    except Exception as error:  # a broken LLVM or NumPy pairing raises more than ImportError
        warnings.warn(
            f"Numba cannot be used ({error}), so torchqmc runs its slower reference kernels; the "
            "points are the same. Install a numba that matches your NumPy to get the speed back.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True


def point_kernels(on_cpu: bool) -> ModuleType:
    """The module that offers `draw` and `gather` for a device."""
    return (on_cpu and cpu_kernels("points")) or reference
