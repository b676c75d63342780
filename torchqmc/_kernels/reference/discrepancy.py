"""Sums of a product kernel over all pairs of points, a block of rows at a time."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

_BLOCK = 2**18

Shape = Sequence[float]


def pair_sum(x: Tensor, own: Tensor, weights: Tensor, shape: Shape) -> Tensor:
    sums = []
    for rows in _blocks(x):
        # The kernel is symmetric, so later points count twice and earlier ones not at all.
        _, terms = _terms(x, own, shape, rows, slice(rows.start, None))
        products = (shape[0] + weights * terms).prod(-1)
        width = products.shape[1]
        sums.append(products[..., :width].sum((1, 2)) + 2 * products[..., width:].sum((1, 2)))
    return torch.stack(sums).sum(0)


def pair_gradients(
    x: Tensor, own: Tensor, weights: Tensor, shape: Shape
) -> tuple[Tensor, Tensor, Tensor]:
    offset, linear, square = shape
    by_x, by_own, by_weights = [], [], []
    for rows in _blocks(x):
        gaps, terms = _terms(x, own, shape, rows, slice(None))
        others = _leave_one_out(offset + weights * terms)
        by_x.append((others * (linear * gaps.sign() + 2 * square * gaps)).sum(2))
        by_own.append(others.sum(2))
        by_weights.append((others * terms).sum((1, 2)))
    return (
        2 * weights * torch.cat(by_x, 1),
        2 * weights * torch.cat(by_own, 1),
        torch.stack(by_weights).sum(0),
    )


def _blocks(x: Tensor) -> Iterator[slice]:
    step = max(_BLOCK // max(x.numel(), 1), 1)
    return (slice(start, start + step) for start in range(0, x.shape[1], step))


def _terms(
    x: Tensor, own: Tensor, shape: Shape, rows: slice, other: slice
) -> tuple[Tensor, Tensor]:
    gaps = x[:, rows, None] - x[:, None, other]
    rest = own[:, rows, None] + own[:, None, other]
    return gaps, rest + shape[1] * gaps.abs() + shape[2] * gaps.square()


def _leave_one_out(factors: Tensor) -> Tensor:
    """The product of all the other factors, without dividing by one that may be zero."""
    ones = torch.ones_like(factors[..., :1])
    before = torch.cat([ones, factors[..., :-1]], -1).cumprod(-1)
    after = torch.cat([ones, factors[..., 1:].flip(-1)], -1).cumprod(-1).flip(-1)
    return before * after
