"""Quasi-Monte Carlo for PyTorch."""

import importlib as _importlib
import typing as _typing

from ._formats import load, save
from ._integrate import (
    ConvergenceWarning,
    Estimate,
    SobolIndices,
    integrate,
    quantile,
    sobol_indices,
)
from ._kernels import backend, use_backend
from ._samplers import (
    IID,
    DigitalNet,
    Faure,
    Halton,
    Hammersley,
    Kronecker,
    LatinHypercube,
    Lattice,
    Niederreiter,
    Padded,
    Sampler,
    Sharded,
    Sobol,
    Stratified,
)
from ._transforms import (
    Antithetic,
    BrownianMotion,
    Gaussian,
    GeometricBrownianMotion,
    Kumaraswamy,
    Marginals,
    Tent,
    Uniform,
)

if _typing.TYPE_CHECKING:
    from . import compat, construct, criteria, data, finance, multilevel, pinn, quality

__version__ = "0.1.0"

__all__ = [
    "IID",
    "Antithetic",
    "BrownianMotion",
    "ConvergenceWarning",
    "DigitalNet",
    "Estimate",
    "Faure",
    "Gaussian",
    "GeometricBrownianMotion",
    "Halton",
    "Hammersley",
    "Kronecker",
    "Kumaraswamy",
    "LatinHypercube",
    "Lattice",
    "Marginals",
    "Niederreiter",
    "Padded",
    "Sampler",
    "Sharded",
    "Sobol",
    "SobolIndices",
    "Stratified",
    "Tent",
    "Uniform",
    "backend",
    "compat",
    "construct",
    "criteria",
    "data",
    "finance",
    "integrate",
    "load",
    "multilevel",
    "pinn",
    "quality",
    "quantile",
    "save",
    "sobol_indices",
    "use_backend",
]

# These load on first use, which keeps the import quick. The last two need their extras.
_ON_DEMAND = ("compat", "data", "finance", "multilevel", "pinn", "quality", "lightning", "plot")


def __getattr__(name: str) -> _typing.Any:
    if name not in _ON_DEMAND:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _importlib.import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
