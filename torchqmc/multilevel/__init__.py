"""Multilevel and multifidelity estimators: most points go to the cheap approximations."""

from ._fidelities import mfmc_allocation
from ._mfmc import mfmc
from ._mlmc import mlmc
from ._mlmf import mlmf
from ._tables import LevelTable, ModelTable

__all__ = ["LevelTable", "ModelTable", "mfmc", "mfmc_allocation", "mlmc", "mlmf"]
