"""Words to uniforms and normals. Float32 output needs no float64."""

import torch
from torch import Tensor

from .. import quantile_fit as fit
from ..plan import Output
from .words import shift_right


def to_floats(words: Tensor, output: int, dtype: torch.dtype) -> Tensor:
    """Convert int64 words to float32 or float64 as `Output` describes."""
    single = dtype == torch.float32
    if output == Output.EXACT:
        bits, top = (53, 1 - 2.0**-24) if single else (63, 1 - 2.0**-53)
        return shift_right(words, 64 - bits).to(dtype).mul_(2.0**-bits).clamp_(max=top)
    bits = 24 if single else 53
    u = shift_right(words, 64 - bits).bitwise_or_(1).to(dtype).mul_(2.0**-bits)
    return normal_quantile(u) if output == Output.NORMAL else u


def normal_quantile(u: Tensor) -> Tensor:
    """The fitted quantile, for `u` in the range of randomised points."""
    single = u.dtype == torch.float32
    x = (1 - u).mul_(u).mul_(4).log_().neg_().add_(1).sqrt_().sub_(fit.CENTRE)
    rest = _polynomial(fit.SINGLE_NUMERATOR if single else fit.DOUBLE_NUMERATOR, x)
    rest.div_(_polynomial(fit.SINGLE_DENOMINATOR if single else fit.DOUBLE_DENOMINATOR, x))
    return rest.add_(x, alpha=fit.SLOPE).add_(fit.INTERCEPT).mul_((u + u).sub_(1))


def _polynomial(coefficients: tuple[float, ...], x: Tensor) -> Tensor:
    total = (x * coefficients[0]).add_(coefficients[1])
    for coefficient in coefficients[2:]:
        total.mul_(x).add_(coefficient)
    return total
