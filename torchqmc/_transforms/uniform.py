"""The uniform law on a box."""

import torch
from torch import Tensor

from .._samplers.base import Sampler
from .base import Transform, Value


class Uniform(Transform):
    """Points in the box `[low, high]`: `low + u * (high - low)`, shaped `(n, dim)`.

    Args:
        sampler: Points in the unit cube.
        low: A number, or one for each coordinate.
        high: Likewise, and not below `low`.

    >>> qmc.Uniform(qmc.Sobol(2, scramble=False), [-1, 0], [1, 10])(2).tolist()
    [[-1.0, 0.0], [0.0, 5.0]]
    """

    def __init__(self, sampler: Sampler, low: Value, high: Value) -> None:
        super().__init__(sampler)
        self._require_cube()
        lows = self._hold("low", low, (), (1,), (self.dim,))
        highs = self._hold("high", high, (), (1,), (self.dim,))
        self._on_cube = False
        if lows is not None and highs is not None:
            if (lows > highs).any():
                raise ValueError(f"low must not exceed high, got {low} and {high}; swap them")
            within = (lows >= 0) & (lows < highs) & (highs <= 1)
            self._on_cube = not self._live and bool(within.all())

    def _map(self, u: Tensor) -> Tensor:
        # `lerp` works from the nearer end, so rounding cannot leave the box.
        return torch.lerp(self._get("low", u), self._get("high", u), u)
