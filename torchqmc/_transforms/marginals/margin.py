"""One distribution of a `Marginals`: the law at its heart, and the maps around that law."""

import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from . import continuous, discrete
from .continuous import Closed, Law, own_icdf
from .template import put_together, take_apart

_SHELLS = (td.Independent, td.TransformedDistribution)


class Margin:
    """The recipe for a distribution. Its tensors stay with the caller, under `names`."""

    def __init__(self, distribution: td.Distribution, tensors: list[tuple[str, Tensor]]) -> None:
        self.template = take_apart(distribution, tensors)
        self.names: list[str] = []
        self.depth, core = 0, distribution
        while (law := _find_law(core)) is None:
            if any(part.domain.event_dim for part in getattr(core, "transforms", ())):
                raise ValueError(
                    f"{core} has a transform that joins coordinates; give Marginals its base "
                    "distribution, and apply the transform to the points"
                )
            self.depth, core = self.depth + 1, core.base_dist  # type: ignore[attr-defined]
        self.law: Law = law
        self.title = type(core).__name__

    def build(self, *tensors: Tensor) -> Any:
        """The distribution, with these tensors."""
        return put_together(self.template, tensors)

    def peel(self, d: Any) -> tuple[Any, list[td.Transform]]:
        """The distribution that `law` inverts, and the transforms that follow it."""
        transforms: list[td.Transform] = []
        for _ in range(self.depth):
            transforms, d = [*getattr(d, "transforms", ()), *transforms], d.base_dist
        return d, transforms

    def tabulate(self, *tensors: Tensor) -> Tensor:
        """The table of a law that has one."""
        return self.law.tabulate(self.peel(self.build(*tensors))[0])

    def quantile(self, d: Any, table: Tensor | None, u: Tensor) -> Tensor:
        """The quantiles of `u`, whose last axis matches the distribution's batch."""
        core, transforms = self.peel(d)
        x = self.law.quantile(core, table, *_oriented(u, 1 - u, transforms))
        for transform in transforms:
            x = transform(x)
        return x.detach() if self.law.discrete and not transforms else x

    def cdf(self, d: Any, x: Tensor) -> Tensor:
        """The distribution function inside the support."""
        core, transforms = self.peel(d)
        for transform in reversed(transforms):
            x = transform.inv(x)
        p = self.law.cdf(core, x)
        return _oriented(p, 1 - p, transforms)[0]

    def contains(self, d: Any, x: Tensor) -> Tensor:
        """Where `x` is in the support. A transformed distribution's own `support` is too wide."""
        core, transforms = self.peel(d)
        inside = torch.ones_like(x, dtype=torch.bool)
        for transform in reversed(transforms):
            inside, x = inside & transform.codomain.check(x), transform.inv(x)
        return inside & core.support.check(x)

    def log_density(self, d: Any, x: Tensor) -> Tensor:
        """The log density of each coordinate inside the support."""
        core, transforms = self.peel(d)
        total = torch.zeros_like(x)
        for transform in reversed(transforms):
            before = transform.inv(x)
            total, x = total - transform.log_abs_det_jacobian(before, x), before
        if isinstance(core, td.Uniform):  # its `log_prob` leaves out the upper end
            return total - (core.high - core.low).log()
        if isinstance(core, td.Kumaraswamy):  # and this one's is -inf where `x^a` rounds away
            a, b = core.concentration1, core.concentration0
            return total + (a * b).log() + torch.xlogy(a - 1, x) + (b - 1) * torch.log1p(-(x**a))
        return total + core.log_prob(x)


def _oriented(p: Tensor, q: Tensor, transforms: list[td.Transform]) -> tuple[Tensor, Tensor]:
    """Swap the tails where the transforms decrease."""
    sign: Any = math.prod([transform.sign for transform in transforms])
    if isinstance(sign, Tensor):
        return torch.where(sign < 0, q, p), torch.where(sign < 0, p, q)
    return (q, p) if sign < 0 else (p, q)


def _find_law(d: td.Distribution) -> Law | None:
    """The law of the nearest class that has one, or None for a shell around another."""
    for kind in type(d).__mro__:
        if kind in continuous.LAWS:
            return continuous.LAWS[kind]
        if kind in discrete.LAWS:
            return discrete.LAWS[kind]()
        if kind in _SHELLS:
            return None
        if "icdf" in vars(kind) and kind is not td.Distribution:
            return Closed(own_icdf)
    hint = "give it an icdf method"
    if d.event_shape:
        hint = "it needs scalar laws; for a multivariate normal use qmc.Gaussian"
    raise ValueError(f"Marginals knows no quantile for {type(d).__name__}; {hint}")
