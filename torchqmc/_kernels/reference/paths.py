"""Linear maps from normals to paths, differentiable in every tensor."""

from typing import NamedTuple

import torch
from torch import Tensor


class Finish(NamedTuple):
    """The last step, `y = offset + scale * w`, then `initial * exp(y)` if there is an `initial`.

    Each part is absent, one number, or a vector along the last axis.
    """

    scale: Tensor | None = None
    offset: Tensor | None = None
    initial: Tensor | None = None


class Links(NamedTuple):
    """A path as a recurrence on its steps, which count from 1; `w[0]` is 0.

    In turn for each `j`, with `left, middle, right = steps[:, j]` and `a, b, c = weights[:, j]`:
    `w[middle] = a * w[left] + b * z[j] + c * w[right]`. `levels` gives the lengths of the runs of
    `j` that do not depend on each other, or is None for a running sum.
    """

    steps: Tensor
    weights: Tensor
    levels: tuple[int, ...] | None


def finish(w: Tensor, last: Finish, in_place: bool) -> Tensor:
    """Apply `last` to `w`."""
    scale, offset, initial = last
    if scale is not None and offset is not None:
        w = torch.addcmul(offset, w, scale, out=w) if in_place else torch.addcmul(offset, w, scale)
    elif scale is not None:
        w = w.mul_(scale) if in_place else w * scale
    elif offset is not None:
        w = w.add_(offset) if in_place else w + offset
    if initial is None:
        return w
    return w.exp_().mul_(initial) if in_place else w.exp() * initial


def chain(z: Tensor, links: Links) -> Tensor:
    """Run the recurrence on `z`, shaped `(..., steps * assets)`, for each asset."""
    z = z.unflatten(-1, (links.steps.shape[1], -1))
    if links.levels is None:
        return (z * links.weights[1, :, None]).cumsum(-2).flatten(-2)
    # Values are kept in the order in which they are made, with time first: each level is then one
    # gather of whole rows, and autograd sees no write in place.
    z = z.movedim(-2, 0)
    places = torch.cat([links.steps.new_zeros(1), links.steps[1].argsort() + 1])
    sides = places[links.steps].split(links.levels, 1)
    weights = links.weights.reshape(3, -1, *[1] * (z.ndim - 1)).split(links.levels, 1)
    made = torch.zeros_like(z[:1])
    for side, weight, normals in zip(sides, weights, z.split(links.levels), strict=True):
        left, right = made.index_select(0, side[0]), made.index_select(0, side[2])
        made = torch.cat([made, weight[0] * left + weight[1] * normals + weight[2] * right])
    return made.index_select(0, places[1:]).movedim(0, -2).flatten(-2).contiguous()


def sines(z: Tensor, chirps: Tensor) -> Tensor:
    """A weighted sine transform of any length, as a convolution of a good length (Bluestein)."""
    if not z.numel():  # the FFT refuses an empty batch
        return z.clone()
    steps, (before, response, after) = z.shape[-1], torch.view_as_complex(chirps)
    spectrum = torch.fft.fft(z * before[:steps], len(response)) * response
    return (torch.fft.ifft(spectrum, norm="forward")[..., :steps] * after[:steps]).imag.contiguous()
