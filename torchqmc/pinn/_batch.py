"""What one call of a `Collocation` returns."""

import dataclasses

import torch
from torch import Tensor

from ._domain import Domain


@dataclasses.dataclass(eq=False, repr=False)
class Batch:
    """Collocation points. Rows have `domain.dim` columns, and then time if there is any.

    Attributes:
        interior: Points in the domain: a leaf that requires gradients, as the next two are.
        boundary: Points on its boundary.
        initial: Points in the domain at the first time.
        normals: The outward unit normals at `boundary`, in its shape. Their time column is 0.
        parts: For each boundary point, the index of its part in `domain.parts`.
        domain: The domain.
    """

    interior: Tensor
    boundary: Tensor
    initial: Tensor
    normals: Tensor
    parts: Tensor
    domain: Domain

    def on(self, *which: str | Domain) -> Tensor:
        """A mask of the boundary points that lie on any of these parts or shapes.

        >>> hole = qmc.pinn.Ball([0, 0], 0.5)
        >>> batch = qmc.pinn.Collocation(qmc.pinn.Box([-1, -1], [1, 1]) - hole, seed=0)()
        >>> torch.equal(batch.on(hole), batch.on("ball.surface"))
        True
        """
        if not which:
            raise TypeError(f"name at least one shape or part; the parts are {self.domain.parts}")
        mask = torch.zeros_like(self.parts, dtype=torch.bool)
        for item in which:
            for span in _spans(self.domain, item):
                mask |= (self.parts >= span.start) & (self.parts < span.stop)
        return mask

    def __repr__(self) -> str:
        names = ("interior", "boundary", "initial")
        return f"Batch({', '.join(f'{n}={tuple(getattr(self, n).shape)}' for n in names)})"


def _spans(domain: Domain, item: str | Domain) -> list[range]:
    """The indices in `domain.parts` that `item` stands for."""
    if not isinstance(item, Domain):
        if item not in domain.parts:
            raise ValueError(f"a part must be a shape or one of {domain.parts}, got {item!r}")
        return [range(index := domain.parts.index(item), index + 1)]
    spans, first = {}, 0
    for shape in domain._shapes:
        spans[id(shape)] = range(first, first := first + len(shape.parts))
    if any(id(shape) not in spans for shape in item._shapes):
        raise ValueError(
            f"{item!r} is not a shape of {domain!r}; pass the very object that the domain was "
            f"built from, or one of the names {domain.parts}"
        )
    return [spans[id(shape)] for shape in item._shapes]
