"""The one form that every model takes: log prices whose steps are conditionally normal.

Paths run along the last axis everywhere, so that every operation works on long rows.
"""

import abc
import copy
import functools
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ._grid import Grid

if TYPE_CHECKING:
    from ._models import Model


class Steps(NamedTuple):
    """Steps `mean + scale * normal` of the log prices, each `(steps, assets, paths or 1)`.

    `variance` is that of the whole diffusion. It exceeds `scale ** 2` where `mean` is random.
    """

    mean: Tensor
    scale: Tensor
    variance: Tensor


class Paths(NamedTuple):
    """Log prices `(rows, assets, paths)`, with the steps between them and their law."""

    logs: Tensor
    steps: Steps
    law: "Law"

    def martingales(self) -> Tensor:
        """Controls of mean zero, `(assets, paths)`: each final price over its forward, less 1."""
        return torch.expm1(self.logs[-1] - self.law.log_forward(self.law.clock[-1]))


class Law(abc.ABC):
    """A placed model on a grid, given the noise of its variance if it has any.

    Attributes:
        state: What else decides the future at each row, `(rows, 1, paths)`.
    """

    state: Tensor | None = None

    def __init__(self, model: "Model", grid: Grid) -> None:
        self.model, self.grid = model, grid
        self.start = model.spot.log()

    @functools.cached_property
    def clock(self) -> Tensor:
        """The time to each row. Time that elapses brings every later row nearer."""
        clock, elapsed = self.grid.clock, self.model._elapsed
        return clock if elapsed is None else torch.addcmul(clock, clock.sign(), elapsed, value=-1)

    @functools.cached_property
    def spans(self) -> Tensor:
        """The time between rows."""
        spans, elapsed = self.grid.spans, self.model._elapsed
        if elapsed is None:
            return spans
        return torch.cat([spans[:1] - elapsed, spans[1:].expand(-1, *elapsed.shape)])

    def discount(self, time: Tensor | None = None) -> Tensor:
        """The discount factor over `time`, or to maturity."""
        if time is None:
            elapsed = self.model._elapsed
            time = self.grid.clock[-1] if elapsed is None else self.grid.clock[-1] - elapsed
        return torch.exp(-self.model.rate * time)

    def log_forward(self, time: Tensor) -> Tensor:
        """The logarithm of the expected prices after `time`."""
        return torch.addcmul(self.start, self.model.rate - self.model.dividend, time)

    def from_one(self) -> "Law":
        """The same steps from prices of 1. They must not depend on the prices."""
        law = copy.copy(self)
        law.start = torch.zeros_like(self.start[:, :1])
        return law

    def controls(self) -> Tensor | None:
        """Variables `(count, paths)` of mean zero that follow from the variance."""
        return None

    @abc.abstractmethod
    def step(self, j: int, logs: Tensor) -> Steps:
        """The step from row `j`, where the log prices are `logs`."""

    @abc.abstractmethod
    def along(self, logs: Tensor) -> Steps:
        """Every step, along given paths."""

    @abc.abstractmethod
    def paths(self, normals: Tensor) -> Paths:
        """The paths that independent `normals` of shape `(steps, assets, paths)` drive."""


class Additive(Law):
    """A law whose steps do not depend on the prices. A subclass sets `steps`."""

    steps: Steps

    @functools.cached_property
    def _each(self) -> list[Steps]:
        # Indexing step by step would make the backward pass quadratic.
        return [
            Steps(*parts) for parts in zip(*(part.unbind() for part in self.steps), strict=True)
        ]

    def step(self, j: int, logs: Tensor) -> Steps:
        return self._each[j]

    def along(self, logs: Tensor) -> Steps:
        return self.steps

    def paths(self, normals: Tensor) -> Paths:
        moves = torch.addcmul(self.steps.mean, self.steps.scale, self.model._correlated(normals))
        return Paths(running_sum(moves) + self.start, self.steps, self)


def running_sum(moves: Tensor) -> Tensor:
    """Partial sums along the first axis, starting with 0."""
    # torch's cumsum is several times slower on the CPU unless it runs along the last axis.
    if moves.is_cpu and moves[0].numel() >= 512:
        sums = [torch.zeros_like(moves[0])]
        for move in moves.unbind():
            sums.append(sums[-1] + move)
        return torch.stack(sums)
    return torch.cat([torch.zeros_like(moves[:1]), moves]).cumsum(0)


def stacked(steps: list[Steps]) -> Steps:
    """Single steps joined along a new first axis."""
    return Steps(*(torch.stack(torch.broadcast_tensors(*p)) for p in zip(*steps, strict=True)))
