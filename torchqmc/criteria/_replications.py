"""Student's interval over independent randomisations."""

import dataclasses

import numpy as np

from .. import _checks
from .._samplers.base import Sampler
from ._base import Array, Criterion, Evidence, fitting_penalty, t_quantile

DEFAULT_COUNT = 32


@dataclasses.dataclass(frozen=True, kw_only=True)
class Replications(Criterion):
    """The interval `inflation * t * s / sqrt(R)`, where `s` is the deviation of `R` replicate means.

    It suits every randomised sampler, and assumes that the replicates are not too skewed.

    Args:
        count: `R`. If None, the sampler's `replications`, or else 32.
        inflation: At least 1. It offsets skewness, and stopping when `s` happens to be low.

    >>> criterion = qmc.criteria.Replications(count=8)
    >>> qmc.integrate(lambda x: x[:, 0], qmc.Sobol(1, seed=0), n=64, criterion=criterion).method
    'replications'
    """

    count: int | None = None
    inflation: float = 1.2

    _name, _needs, _first = "replications", "randomised points", 128

    def __post_init__(self) -> None:
        if self.count is not None:
            object.__setattr__(self, "count", _checks.integer("count", self.count, 2))
        object.__setattr__(self, "inflation", _checks.real("inflation", self.inflation, 1))

    @classmethod
    def _fits(cls, sampler: Sampler) -> bool:
        return True

    def _replications(self, sampler: Sampler, evaluations: int | None) -> int:
        given = sampler.replications
        if given is not None and self.count not in (None, given):
            raise ValueError(
                f"the criterion has count={self.count} and the sampler has replications={given}; "
                "give only one of them"
            )
        if given is not None:
            return _checks.integer("replications", given, 2, hint="one gives no error bar")
        if self.count is not None or evaluations is None:
            return self.count or DEFAULT_COUNT
        if evaluations < 2 * DEFAULT_COUNT and sampler._family._whole_only:
            return max(evaluations, 2)
        near = range(DEFAULT_COUNT, DEFAULT_COUNT // 2 - 1, -1)
        divisor = next((count for count in near if evaluations % count == 0), DEFAULT_COUNT)
        return max(min(divisor, evaluations), 2)

    def _bound(self, evidence: Evidence, confidence: float) -> Array:
        count = len(evidence.means)
        factor = self.inflation * t_quantile(confidence, count - 1 - evidence.fitted)
        factor *= np.sqrt(fitting_penalty(count, evidence.fitted) / count)
        return factor * evidence.means[..., 0].std(0, ddof=1)

    def _noise(self, evidence: Evidence) -> Array:
        deviations = (evidence.means - evidence.means.mean(0)).transpose(1, 2, 0)
        return deviations @ deviations.swapaxes(1, 2)
