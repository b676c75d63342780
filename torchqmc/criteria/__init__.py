"""Stopping criteria: each turns the sums of a run into an error bound.

Pass one as `criterion=` to `qmc.integrate`, or its name for the default settings.
"""

from ._base import Criterion
from ._clt import CLT
from ._replications import Replications

__all__ = ["CLT", "Criterion", "Replications"]
