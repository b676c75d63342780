"""Simple polygons, convex or not."""

import math

import numpy as np
import torch
from torch import Tensor

from ._domain import SLACK, Domain
from ._outline import checked_outline, signed_area, trapezoids
from ._tables import Array, Coordinates, Mixture, Tables, is_single

_PAIRS = 2**18  # of a point and an edge, tested at once


class Polygon(Domain):
    """The region inside `vertices` `(n, 2)`, which run either way round and must not cross.

    The last vertex may repeat the first. The part `"edge0"` joins vertices 0 and 1, and so on.

    >>> corner = qmc.pinn.Polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]])
    >>> corner.contains(torch.tensor([[0.5, 1.5], [1.5, 1.5]])).tolist()
    [True, False]
    """

    def __init__(self, vertices: Coordinates) -> None:
        self._single = is_single(vertices)
        self._vertices = starts = checked_outline(vertices)
        ends, area = np.roll(starts, -1, axis=0), signed_area(starts)
        lengths = np.hypot(*(ends - starts).T)
        normals = (ends - starts)[:, ::-1] * [1, -1] * np.sign(area) / lengths[:, None] + 0.0
        areas = {f"edge{k}": math.log(length) for k, length in enumerate(lengths)}
        self._describe(starts.min(0), starts.max(0), math.log(abs(area)), areas)
        self._edges = Tables(starts, ends, normals)
        self._margins = Tables(self._scale, np.abs(normals) @ self._scale)
        self._cut(trapezoids(starts))

    def _cut(self, pieces: Array) -> None:
        heights = (pieces[..., 2] - pieces[..., 1]).clip(1e-300)
        widths = pieces[:, 1, 0] - pieces[:, 0, 0]
        self._pieces = Mixture(np.log(heights.sum(1)) + np.log(widths))
        self._tables = Tables(pieces[:, 0], pieces[:, 1], heights[:, :1] / heights.sum(1)[:, None])

    def contains(self, x: Tensor) -> Tensor:
        x = self._checked(x)
        chunks = x.reshape(-1, 1, 2).split(max(1, _PAIRS // len(self.parts)))
        return torch.cat([self._contains(chunk) for chunk in chunks]).view(x.shape[:-1])

    def _contains(self, x: Tensor) -> Tensor:
        starts, ends, normals = self._edges.like(x)
        slack, across = (SLACK * torch.finfo(x.dtype).eps * m for m in self._margins.like(x))
        lows, highs = torch.minimum(starts, ends) - slack, torch.maximum(starts, ends) + slack
        x, y = x.unbind(-1)
        distance = (x - starts[:, 0]) * normals[:, 0] + (y - starts[:, 1]) * normals[:, 1]
        beside = (x >= lows[:, 0]) & (x <= highs[:, 0]) & (y >= lows[:, 1]) & (y <= highs[:, 1])
        # A ray to the right crosses the outline an odd number of times from inside.
        crossed = ((starts[:, 1] > y) != (ends[:, 1] > y)) & (distance * normals[:, 0].sign() < 0)
        return (crossed.sum(-1) % 2 == 1) | (beside & (distance.abs() <= across)).any(-1)

    def map_interior(self, u: Tensor) -> Tensor:
        piece, u = self._pieces.split(u)
        left, right, share = (table.index_select(0, piece) for table in self._tables.like(u))
        # The quantile of a linear density, in a form that stays exact as its slope vanishes.
        height = torch.lerp(share.square(), (1 - share).square(), u[:, :1]).sqrt()
        along = u[:, :1] / (share + height).clamp(min=torch.finfo(u.dtype).tiny)
        x, bottom, top = torch.lerp(left, right, along.clamp(max=1)).unbind(-1)
        return torch.stack([x, torch.lerp(bottom, top, u[:, 1])], -1)

    def map_boundary(self, u: Tensor, part: Tensor) -> tuple[Tensor, Tensor]:
        starts, ends, normals = (table.index_select(0, part) for table in self._edges.like(u))
        return torch.lerp(starts, ends, u), normals

    def __repr__(self) -> str:
        few = len(self._vertices) <= 8
        return f"Polygon({self._vertices.tolist() if few else f'<{len(self.parts)} vertices>'})"
