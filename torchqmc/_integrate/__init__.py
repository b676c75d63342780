"""Estimates with error bars, all from one loop."""

from .api import integrate
from .estimate import Estimate
from .loop import ConvergenceWarning
from .quantiles import quantile
from .sensitivity import SobolIndices, sobol_indices

__all__ = [
    "ConvergenceWarning",
    "Estimate",
    "SobolIndices",
    "integrate",
    "quantile",
    "sobol_indices",
]
