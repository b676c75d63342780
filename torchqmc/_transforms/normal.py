"""What the Gaussian laws share: they are maps of standard normals, which a family draws fused."""

import abc
import contextlib
import functools
from typing import Any

import torch
from torch import Tensor

from .. import _kernels
from .._samplers.base import Index, Sampler
from . import factors
from .base import Transform, Value


class NormalTransform(Transform):
    """A map of the normal quantiles of another sampler's points."""

    def __init__(self, sampler: Sampler) -> None:
        super().__init__(sampler)
        self._require_cube()
        self._on_cube = False

    @abc.abstractmethod
    def _shape(self, z: Tensor, overwrite: bool) -> Tensor:
        """Points `(..., dim)`, flattened, from normals. It may reuse `z` if `overwrite`."""

    def _from_normals(self, z: Tensor, overwrite: bool = False) -> Tensor:
        """Points `(..., *event_shape)` from float32 or float64 standard normals `(..., dim)`."""
        with full_precision(z):
            x = self._shape(z, overwrite)
        return x if len(self.event_shape) == 1 else x.unflatten(-1, self.event_shape)

    def _map(self, u: Tensor) -> Tensor:
        return self._from_normals(_kernels.normal_quantile(u), True)

    def _values(self, index: Index, out: Tensor | None = None) -> Tensor:
        if out is None or self._live:  # autograd may keep the normals, so `out` cannot hold them
            return self._from_normals(self.sampler._normals(index), True)
        flat = out.flatten(-len(self.event_shape))
        with full_precision(out):
            x = self._shape(self.sampler._normals(index, flat), True)
        return out if x is flat else x.view(out.shape)

    def _hold_matrix(self, name: str, given: Value, values: Tensor | None) -> str:
        """Check a held covariance or correlation, and return the name under which to read it."""
        self._eps = factors.rounding(given)
        if values is not None:
            factors.check_semidefinite(name, values, self._eps)
        if name in self._constants:
            return name
        self._define("_checked", functools.partial(factors.still_semidefinite, eps=self._eps), name)
        return "_checked"


def full_precision(like: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Suspend autocast, which would round matrix products to three digits."""
    if torch._C._is_any_autocast_enabled() and not like.is_meta:
        return torch.autocast(like.device.type, enabled=False)
    return contextlib.nullcontext()
