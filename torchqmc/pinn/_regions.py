"""The sets that collocation points fill, each as the image of a unit cube."""

import math
from typing import Literal

import torch
from torch import Tensor

from ._domain import Domain, Proposal
from ._survey import ENOUGH
from ._tables import Tables

Name = Literal["interior", "boundary", "initial"]


class Region:
    """The interior, the boundary or the initial slice of a domain, with time as a last column.

    Attributes:
        dim: The dimension of the cube.
        rate: About what share of the proposals is kept, or None if all are.
    """

    def __init__(self, name: Name, domain: Domain, time: tuple[float, float] | None) -> None:
        self.name, self._domain = name, domain
        self._time = None if time is None else Tables(*time)
        self._space = max(domain.dim - 1, 1) if name == "boundary" else domain.dim
        self.dim = self._space + (time is not None and name != "initial")
        if name == "boundary" and not domain.parts:
            shape = next(type(shape).__name__ for shape in domain._shapes if not shape.parts)
            raise ValueError(
                f"{shape} has no boundary to sample; pass boundary=0, or give it areas and "
                "map_boundary"
            )
        found = domain._boundary_survey if name == "boundary" else domain._interior_survey
        if found is not None and found.hits < ENOUGH:
            raise ValueError(
                f"the domain {domain!r} is empty, or too thin to sample: {found.hits} of "
                f"{found.tries} trial points were kept for its {name}; check how its shapes "
                "overlap, or subclass Domain with a map of its own"
            )
        self.rate = None if found is None else found.rate

    def tries_for(self, n: int) -> int:
        """How many proposals will nearly always give `n` points."""
        return n if self.rate is None else math.ceil((1.05 * n + 16) / self.rate)

    def propose(self, u: Tensor) -> Proposal:
        domain = self._domain
        propose = domain._propose_boundary if self.name == "boundary" else domain._propose_interior
        if self._time is None:
            return propose(u)
        x, keep, normals, parts = propose(u[:, : self._space])
        start, end = self._time.like(u)
        t = start.expand(len(u), 1) if self.name == "initial" else torch.lerp(start, end, u[:, -1:])
        if normals is not None:
            normals = torch.cat([normals, torch.zeros_like(t)], 1)
        return Proposal(torch.cat([x, t], 1), keep, normals, parts)

    def too_few(self, found: int, tries: int, dtype: torch.dtype) -> ValueError:
        """The error for rejection that keeps far less than the trial run did."""
        return ValueError(
            f"only {found} of {tries} points were kept for the {self.name} of {self._domain!r}, "
            f"where {self.rate:.2g} of them should be; if {dtype} is too coarse for it, use "
            "float64 or move it nearer the origin"
        )


def rows(proposal: Proposal, index: Tensor | slice) -> Proposal:
    """Some rows of a proposal, all of which count."""
    x, _, normals, parts = proposal
    if normals is None or parts is None:
        return Proposal(x[index])
    return Proposal(x[index], None, normals[index], parts[index])


def joined(proposals: list[Proposal]) -> Proposal:
    """Proposals one after another."""
    if len(proposals) == 1:
        return proposals[0]
    fields = zip(*proposals, strict=True)
    return Proposal._make(None if field[0] is None else torch.cat(field) for field in fields)
