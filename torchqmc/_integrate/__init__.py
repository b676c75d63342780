"""Estimates with error bars, all from one loop."""

from .api import integrate
from .estimate import Estimate
from .loop import ConvergenceWarning

__all__ = ["ConvergenceWarning", "Estimate", "integrate"]
