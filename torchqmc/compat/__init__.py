"""Our points behind the interfaces of torch, SciPy and BoTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from ._engine import SobolEngine

if TYPE_CHECKING:
    from ._botorch import BoTorchSampler
    from ._scipy import SciPyEngine

__all__ = ["BoTorchSampler", "SciPyEngine", "SobolEngine"]

# These subclass the other library's classes, so defining them imports it.
_LAZY = {"BoTorchSampler": "._botorch", "SciPyEngine": "._scipy"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name], __name__), name)
