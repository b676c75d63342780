"""A method turns noise into unbiased samples of a price, and knows its valid derivatives."""

import abc
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from .._samplers.base import Sampler
from ._contracts import Contract
from ._grid import Grid
from ._law import Law
from ._models import Model
from ._noise import Focus, Noise
from ._parameters import host


class Setup(NamedTuple):
    """What a method may plan from: host copies of the contract and the model, and the grid.

    `pilot(dim, key)` is a sampler of normals that is independent of the one that prices.
    """

    contract: Any
    model: Model
    grid: Grid
    placed_contract: Any
    placed_model: Model
    pilot: Callable[[int, int], Sampler]


class Sample(NamedTuple):
    """Discounted values `(strikes, paths)`, and variables `(count, paths)` of mean zero."""

    values: Tensor
    controls: Tensor | None = None


class Method(abc.ABC):
    """One way to sample a price.

    Attributes:
        name: What the result calls it.
        order: The highest order of derivative that is valid in every parameter.
        smooth_in_spot: Whether the second derivative in each spot is valid.
        curved: Which second derivatives may be asked for. Narrowing it saves time.
        tunable: Whether a pilot may find control variates or a drift for it.
        terms: The number of values that each strike of a path takes.
        widths: Deviations above 1 for the leading normals, which tame a smooth value's tails.
        weighs: Whether it applies `Noise.weight` itself.
        extra: The number of normals that it takes for what happens between rows.
    """

    name: str
    order = 1
    smooth_in_spot = False
    curved: Literal["always", "in the spot", "never"] = "always"
    tunable = True
    terms = 4
    weighs = False
    focus = Focus()
    widths: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()

    def __init__(self, setup: Setup) -> None:
        contract: Contract = setup.contract
        self.extra = contract._extra(len(setup.grid.times))

    @abc.abstractmethod
    def __call__(self, contract: Any, law: Law, noise: Noise, rows: slice) -> Sample:
        """Sample a placed contract, which holds only these `rows` of the strikes."""

    def on(self, setup: Setup) -> "Method":
        """The same method on another grid."""
        return type(self)(setup)


def last_step(grid: Grid) -> Tensor:
    """The direction of the last step of one asset."""
    direction = torch.zeros_like(host(grid.times))[:, None]
    direction[-1] = 1
    return direction
