"""Importance sampling: the ratio of a target's density to the sampler's, formed in log space."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._samplers.base import Sampler
from .._transforms.density import log_density
from .moments import sum_dtype

Target = Distribution | Sampler | str


def target_log_density(target: Target, shape: torch.Size) -> Callable[[Tensor], Tensor]:
    """A function of points `(m, *shape)` that is `-inf` outside the target's support."""
    if isinstance(target, Sampler):
        _check_shape(target.event_shape, target.event_shape == shape, shape)
        return lambda x: log_density(target, x)
    if isinstance(target, Distribution):
        own = target.batch_shape + target.event_shape
        fits = len(own) <= len(shape) and _ends_alike(target.event_shape, shape, ())
        _check_shape(own, fits and _ends_alike(own, shape, (1,)), shape)
        if getattr(_support(target), "is_discrete", False):
            raise ValueError(
                f"target must have a density, but {target} is discrete; sample it with "
                "qmc.Marginals, and weight f by the ratio of probabilities"
            )
        return lambda x: _log_prob(target, x)
    if isinstance(target, str) and target == "lebesgue":
        return lambda x: x.new_zeros(len(x))
    kind = ValueError if isinstance(target, str) else TypeError
    raise kind(f"target must be a torch Distribution, a qmc.Sampler or 'lebesgue', got {target!r}")


def _ends_alike(own: torch.Size, shape: torch.Size, free: tuple[int, ...]) -> bool:
    return all(a == b or a in free for a, b in zip(own[::-1], shape[::-1], strict=False))


def _check_shape(own: torch.Size, fits: bool, shape: torch.Size) -> None:
    if not fits:
        raise ValueError(
            f"the target's points have shape {tuple(own)} and the sampler's have {tuple(shape)}; "
            "they must be the same, or the target one law for every coordinate"
        )


def _support(target: Distribution) -> torch.distributions.constraints.Constraint | None:
    try:
        return target.support
    except NotImplementedError:
        return None


def _log_prob(target: Distribution, x: Tensor) -> Tensor:
    support = _support(target)
    if support is None:
        return target.log_prob(x).reshape(len(x), -1).sum(1)
    inside = support.check(x)
    spread = inside.reshape(*inside.shape, *[1] * (x.ndim - inside.ndim))
    # `log_prob` refuses a point outside the support, so one inside stands in for it.
    safe = torch.where(spread, x, torch.distributions.transform_to(support)(torch.zeros_like(x)))
    log_prob = target.log_prob(safe).reshape(len(x), -1).sum(1)
    return log_prob.masked_fill(~inside.reshape(len(x), -1).all(1), -torch.inf)


def weighted(channels: list[Tensor], log_target: Tensor, log_proposal: Tensor) -> list[Tensor]:
    """Each channel times the likelihood ratio. Where that is 0, a channel need not be defined."""
    dtype = sum_dtype(log_proposal.device)
    shape = (-1, *[1] * (channels[0].ndim - 1))
    outside = (log_target == -torch.inf).reshape(shape)
    # The ratio can overflow where its product with a tiny value does not; its root does not.
    root = ((log_target.to(dtype) - log_proposal.to(dtype)) / 2).exp().reshape(shape)
    return [channel.masked_fill(outside, 0) * root * root for channel in channels]
