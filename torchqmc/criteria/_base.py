"""What a criterion is given, and what it must answer."""

import abc
import functools
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._samplers.base import Sampler

Array = NDArray[np.float64]


class Evidence(NamedTuple):
    """The sums of a run. Channels may be mixed: they are `f` and its controls, for instance."""

    n: int  # values in each replication
    means: Array  # (replications, outputs, channels)
    covariance: Array | None  # (outputs, channels, channels), over all values
    values: Tensor | None  # (n, outputs, channels), in the order of the points
    sampler: Sampler
    pilot: "Evidence | None" = None
    look: int = 1  # which of a sequence of sizes, fixed in advance, this is
    fitted: int = 0  # coefficients that were fitted to these same values

    def mixed(self, weights: Array) -> "Evidence":
        """With weights `(outputs, channels, p)`, the evidence for `outputs * p` weighted sums."""
        means = np.einsum("rkc,kcp->rkp", self.means, weights).reshape(len(self.means), -1, 1)
        covariance = values = None
        if self.covariance is not None:
            covariance = (weights * (self.covariance @ weights)).sum(1).clip(0).reshape(-1, 1, 1)
        if self.values is not None:
            placed = torch.from_numpy(weights).to(self.values.dtype).to(self.values.device)
            values = torch.einsum("nkc,kcp->nkp", self.values, placed).reshape(self.n, -1, 1)
        pilot = self.pilot and self.pilot.mixed(weights)
        return self._replace(means=means, covariance=covariance, values=values, pilot=pilot)


class Criterion(abc.ABC):
    """The base of the criteria in this module, for type annotations and `isinstance`."""

    _name: ClassVar[str]
    _needs: ClassVar[str]  # the samplers that it fits, in words
    _order: ClassVar[int] = 1  # the highest moment that it reads
    _spectral: ClassVar[bool] = False  # whether it reads every value of one set of 2^m points
    _first: ClassVar[int]  # the points of each replication before a tolerance is first tested
    _least: ClassVar[int] = 1  # the fewest that give a bound at all

    @classmethod
    @abc.abstractmethod
    def _fits(cls, sampler: Sampler) -> bool:
        """Whether the bound is valid for these points."""

    @abc.abstractmethod
    def _bound(self, evidence: Evidence, confidence: float) -> Array:
        """The half-width `(outputs,)` for evidence of one channel."""

    @abc.abstractmethod
    def _noise(self, evidence: Evidence) -> Array:
        """A multiple of the covariance `(outputs, channels, channels)` of the means' errors."""

    def _replications(self, sampler: Sampler, default: int) -> int | None:
        """How many randomisations to use. `default` suits the sampler and the budget."""
        return sampler.replications

    def _pilot(self, evaluations: int) -> int:
        """How many of at most `evaluations` points to set aside first."""
        return 0

    def _enough(self, pilot: Evidence, allowed: Array, confidence: float) -> int:
        """The points after the pilot that will bring the bound down to `allowed`."""
        return self._first

    def _notes(self, evidence: Evidence, confidence: float) -> tuple[str, ...]:
        """What the reader of this bound should know."""
        return ()


@functools.lru_cache(256)
def t_quantile(confidence: float, freedom: float) -> float:
    """The half-width of Student's central interval."""
    from scipy.special import stdtrit

    return -float(stdtrit(freedom, (1 - confidence) / 2)) if freedom > 0 else np.inf


def fitting_penalty(n: int, fitted: int) -> float:
    """What a regression on `fitted` controls adds to the variance that its residuals suggest."""
    if not fitted:
        return 1.0
    return (n - 1) * (n - 2) / ((n - 1 - fitted) * (n - 2 - fitted)) if n > fitted + 2 else np.inf
