"""Exact star and extreme discrepancy.

The worst box has a point or a face of the cube on each side. A strip fixes those sides in all
coordinates but the last, and one sweep along the last finds the worst box in the strip.
"""

import bisect

import torch
from torch import Tensor
from torch.nn.functional import pad

# Strips times points. The problem is NP-hard in the dimension, so there has to be a limit.
MAX_WORK = 2**27
# Fits the cache, and is too small for torch to wake its threads for each of the many short steps.
_CHUNK = 30_000


def check_size(n: int, dim: int, kind: str) -> None:
    def work(count: int) -> int:
        # From 64 dimensions on even one point is too many, so spare the huge power.
        return _intervals(count, kind == "star") ** min(dim - 1, 64) * count

    if work(n) > MAX_WORK:
        most = bisect.bisect(range(1, n), MAX_WORK, key=work)
        raise ValueError(
            f"the exact {kind} discrepancy in {dim} dimensions takes at most {most} points, got "
            f"{n}; use a projection on fewer coordinates, or an L2 kind such as 'L2-star'"
        )


def _intervals(n: int, anchored: bool) -> int:
    return n + 1 if anchored else (n + 2) * (n + 3) // 2


def worst_box(x: Tensor, anchored: bool) -> Tensor:
    """The discrepancy of one set `(n, dim)`, over the boxes at the origin or over all boxes."""
    strips = _Strips(x, anchored)
    step = max((_CHUNK if x.is_cpu else 2**22) // (len(x) + 3), 1)
    peaks, places = [], []
    with torch.no_grad():
        for start in range(0, strips.count, step):
            numbers = torch.arange(start, min(start + step, strips.count), device=x.device)
            peak, place = strips.errors(numbers).max(0)
            peaks.append(peak)
            places.append(place + start)
    # The worst strip alone goes through autograd.
    worst = torch.stack(places).gather(0, torch.stack(peaks).argmax(0, keepdim=True))
    return strips.errors(worst)[0]


class _Strips:
    def __init__(self, x: Tensor, anchored: bool) -> None:
        n, dim = x.shape
        self._anchored, self._points = anchored, x[x[:, -1].argsort()].detach().T.contiguous()
        self._edges = torch.cat(
            [x.new_zeros(1, dim), x.sort(0).values, x.new_ones(1, dim)]
        ).T.contiguous()
        self.count = _intervals(n, anchored) ** (dim - 1)
        if anchored or dim == 1:
            uppers = torch.arange(1, n + 2, device=x.device)
            self._sides = torch.stack([torch.zeros_like(uppers), uppers])
        else:
            self._sides = torch.triu_indices(n + 2, n + 2, device=x.device)

    def errors(self, numbers: Tensor) -> Tensor:
        """The largest error in each strip: too many points when closed, or too few when open."""
        volume, closed, inner = self._members(numbers)
        n = self._points.shape[1]
        expected = n * volume * self._edges[-1]
        # Column k counts the points before edge k, and so column k + 1 those up to it.
        closed, inner = (
            pad(members, (2, 1)).cumsum(1, dtype=volume.dtype) for members in (closed, inner)
        )
        excess, lack = closed[:, 1:] - expected, expected - inner[:, :-1]
        if not self._anchored:
            excess = excess + (expected - closed[:, :-1]).cummax(1).values
            lack = lack[:, 1:] + (inner[:, 1:-1] - expected[:, :-1]).cummax(1).values
        return torch.maximum(excess.amax(1), lack.amax(1)) / n

    def _members(self, numbers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each strip's cross-section, and which points lie in its closure and its interior."""
        volume = self._edges.new_ones(len(numbers), 1)
        closed = inner = volume.bool().expand(-1, self._points.shape[1])
        for edges, values in zip(self._edges[:-1], self._points[:-1], strict=True):
            low, high = edges[self._sides[:, numbers % self._sides.shape[1], None]]
            numbers = numbers // self._sides.shape[1]
            volume = volume * (high - low)
            closed, inner = closed & (values <= high), inner & (values < high)
            if not self._anchored:
                closed, inner = closed & (values >= low), inner & (values > low)
        return volume, closed, inner
