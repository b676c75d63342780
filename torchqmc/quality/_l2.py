"""The L2 discrepancies: worst-case errors for kernels that are products over the coordinates."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchqmc._kernels.discrepancy import pair_sum


class Kernel(NamedTuple):
    """`k(x, y) = own(x) + own(y) + linear |x - y| + square (x - y)^2`, and its integrals.

    `own` and `mean`, the integral over `y`, take `x - 1/2`. `total` is the integral over both.
    """

    own: Callable[[Tensor], Tensor]
    linear: float
    square: float
    mean: Callable[[Tensor], Tensor]
    total: float


KERNELS = {
    "centered": Kernel(lambda c: c.abs() / 2, -0.5, 0.0, lambda c: (c.abs() - c * c) / 2, 1 / 12),
    "wrap-around": Kernel(lambda c: 0 * c + 1 / 4, -1.0, 1.0, lambda c: 0 * c + 1 / 3, 1 / 3),
    "mixture": Kernel(
        lambda c: 7 / 16 - c.abs() / 4, -0.75, 0.5, lambda c: 2 / 3 - (c.abs() + c * c) / 4, 7 / 12
    ),
    "L2-star": Kernel(lambda c: 1 / 4 - c / 2, -0.5, 0.0, lambda c: 3 / 8 - (c + c * c) / 2, 1 / 3),
}


def squared_l2(x: Tensor, kind: str, weights: Tensor | None) -> Tensor:
    """The squared discrepancy of each set in the float64 tensor `x` of shape `(batch, n, dim)`."""
    kernel, (_, n, dim), centred = KERNELS[kind], x.shape, x - 0.5
    # Warnock's classical formula measures the full cube alone; the others add every projection.
    offset = 0.0 if kind == "L2-star" and weights is None else 1.0
    weights = x.new_ones(dim) if weights is None else weights
    total = (offset + weights * kernel.total).prod()
    singles = (offset + weights * kernel.mean(centred)).prod(2).mean(1)
    pairs = pair_sum(x, kernel.own(centred), weights, (offset, kernel.linear, kernel.square))
    return (total - 2 * singles + pairs / n**2).clamp_min(0)
