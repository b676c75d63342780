"""The tent map."""

import torch
from torch import Tensor

from .._samplers.base import Sampler
from .base import Transform


class Tent(Transform):
    """The tent (baker's) map `1 - |2u - 1|`, shaped `(n, dim)`.

    It keeps the uniform law and makes any integrand periodic, which is what a lattice needs.

    >>> qmc.Tent(qmc.Sobol(1, scramble=False))(4).flatten().tolist()
    [0.0, 1.0, 0.5, 0.5]
    """

    def __init__(self, sampler: Sampler) -> None:
        super().__init__(sampler)
        self._require_cube()

    def _map(self, u: Tensor) -> Tensor:
        # Unlike the formula, this is exact near 0.
        return torch.minimum(u, 1 - u).mul_(2)
