"""Multilevel and multifidelity estimators: most points go to the cheap approximations."""

from ._mlmc import mlmc
from ._tables import LevelTable, ModelTable

__all__ = ["LevelTable", "ModelTable", "mlmc"]
