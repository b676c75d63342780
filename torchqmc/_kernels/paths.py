"""Linear maps from standard normals `(..., dim)` to paths, in float32 or float64.

Each is differentiable in every tensor. With `overwrite`, the result may take the place of `z`.
"""

import torch
from torch import Tensor

from .dispatch import is_traced
from .reference import paths as reference
from .reference.paths import Finish, Links

__all__ = ["Finish", "Links", "chain", "finish", "linear", "sines"]


def finish(w: Tensor, last: Finish, overwrite: bool) -> Tensor:
    """The last step alone."""
    return reference.finish(w, last, overwrite and _are_plain(w, *last))


def linear(z: Tensor, matrix: Tensor, last: Finish, overwrite: bool) -> Tensor:
    """`z @ matrix` for a square matrix, then `last`."""
    return finish(z @ matrix, last, True)


def chain(z: Tensor, links: Links, last: Finish, overwrite: bool) -> Tensor:
    """The recurrence `links` for each asset, then `last`."""
    return finish(reference.chain(z, links), last, True)


def sines(z: Tensor, chirps: Tensor, last: Finish, overwrite: bool) -> Tensor:
    """The sum of the principal components on an even grid in O(dim log dim), then `last`."""
    return finish(reference.sines(z, chirps), last, True)


def _are_plain(*tensors: Tensor | None) -> bool:
    """Whether no derivative or trace passes through these tensors."""
    if is_traced():
        return False
    dual, recording = torch.autograd.forward_ad._current_level >= 0, torch.is_grad_enabled()
    return not dual and not (recording and any(t is not None and t.requires_grad for t in tensors))
