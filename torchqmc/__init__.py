"""Quasi-Monte Carlo for PyTorch."""

import contextlib
import importlib

from ._kernels import backend, use_backend
from ._samplers import *
from ._transforms import *

__version__ = "0.1.0"

for _name in ("_integrate", "_formats"):
    with contextlib.suppress(ModuleNotFoundError):
        _module = importlib.import_module(f"{__name__}.{_name}")
        globals().update({n: getattr(_module, n) for n in getattr(_module, "__all__", ())})


def __getattr__(name):
    if name == "Sharded":
        return importlib.import_module(f"{__name__}._samplers.sharded").Sharded
    if name in ("construct", "criteria", "quality", "data", "finance", "pinn", "multilevel", "plot", "compat"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(name)
