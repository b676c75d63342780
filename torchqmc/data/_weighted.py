"""Weighted indices into any dataset, by inverting the CDF at van der Corput points."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .. import _checks
from .._samplers.ranks import Group
from .._samplers.sobol import Sobol
from .._samplers.state import Seed, resolve_seed
from ._epochs import EpochSampler, epoch_seed

_CHUNK = 2**14


class WeightedSampler(EpochSampler[int]):
    """A low-discrepancy stand-in for `WeightedRandomSampler`, which draws with replacement.

    Each draw is item `i` with probability `weights[i] / sum(weights)`. Items are sorted by stratum
    before the CDF is inverted, so in a batch of 2^m draws the count of every stratum, and of every
    item, is within 2 of its expectation. Each pass is a new epoch, and the first is a collective,
    in which all ranks take rank 0's seed.

    Args:
        weights: A finite weight of at least 0 for each item. They need not sum to 1.
        num_samples: The draws in an epoch, over all ranks. Each gets `ceil(num_samples / ranks)`.
        strata: A label for each item, such as its class. If None, items are grouped by weight,
            which cannot tell two classes of the same weight apart.
        seed: An int, or a generator to draw one from. None draws it from torch's global one.

    `group`, `num_replicas` and `rank` are as for `BlockSampler`.

    >>> draws = qmc.data.WeightedSampler([1, 0, 3, 4], 64, seed=0)
    >>> torch.tensor(list(draws)).bincount().tolist()
    [8, 0, 24, 32]
    """

    def __init__(
        self,
        weights: Sequence[float] | NDArray[Any] | Tensor,
        num_samples: int,
        *,
        strata: Sequence[Any] | NDArray[Any] | Tensor | None = None,
        seed: Seed = None,
        group: Group = None,
        num_replicas: int | None = None,
        rank: int | None = None,
    ) -> None:
        values = _checked_weights(weights)
        self._total = _checks.integer("num_samples", num_samples, 1, 2**48)
        labels = values if strata is None else _checked_strata(strata, len(values))
        order = np.argsort(labels, kind="stable")
        self._order, self._count = order[values[order] > 0], len(values)
        sums = np.cumsum(values[self._order] / values.max())
        self._edges = sums[:-1] / sums[-1]
        super().__init__(0, group, num_replicas, rank)
        self.seed = resolve_seed(seed)  # last, so that a refused call leaves the generator alone

    @property
    def num_samples(self) -> int:  # type: ignore[override]
        """The draws in an epoch on this rank."""
        return -(-self._total // self.num_replicas)

    def __len__(self) -> int:
        return self.num_samples

    def _items(self, epoch: int, step: int) -> Iterator[int]:
        line = Sobol(1, seed=epoch_seed(self.seed, epoch), dtype=torch.float64, device="cpu")
        n, rank = len(self), self.rank
        mask = _rank_mask(rank, self.num_replicas) % (n & -n)
        for first in range(step, n, _CHUNK):
            indices = rank * n + (np.arange(first, min(first + _CHUNK, n), dtype=np.int64) ^ mask)
            u = line.at(torch.from_numpy(indices))[:, 0].numpy()
            yield from self._order[np.searchsorted(self._edges, u, side="right")].tolist()

    def _settings(self) -> dict[str, int]:
        return {"num_samples": self._total, "items": self._count}


def _rank_mask(rank: int, size: int) -> int:
    """The bits of `rank`, over and over, to reorder its share of the sequence with.

    Shares that start a power of two apart hold nearly equal points at equal steps, so ranks would
    train on the same items together. These masks differ just above any batch size, and keep every
    aligned block whole.
    """
    width = max(1, (size - 1).bit_length())
    return sum(rank << shift for shift in range(0, 64, width))


def _checked_weights(weights: Any) -> NDArray[np.float64]:
    try:
        source = weights.detach().cpu().double() if isinstance(weights, Tensor) else weights
        values = np.asarray(source, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"weights must be numbers, one for each item; {error}") from None
    if values.ndim != 1 or not len(values):
        raise ValueError(f"weights must be a vector with an entry an item, got {values.shape}")
    bad = np.flatnonzero(~np.isfinite(values) | (values < 0))
    if len(bad):
        raise ValueError(
            f"weights must be finite and at least 0, got {values[bad[0]]} at index {bad[0]}"
        )
    if not values.any():
        raise ValueError("weights are all 0; give at least one item a positive weight")
    return values


def _checked_strata(strata: Any, count: int) -> NDArray[Any]:
    if isinstance(strata, Tensor):
        strata = strata.detach().cpu()
        strata = strata.double() if strata.is_floating_point() else strata
    labels = np.asarray(strata)
    if labels.shape != (count,):
        raise ValueError(
            f"strata must have one label for each of {count} weights, got shape {labels.shape}"
        )
    return labels
