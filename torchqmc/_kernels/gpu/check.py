"""A small draw that a kernel must get right on a device before it is trusted there."""

import numpy as np
import torch
from torch import Tensor

from .. import reference
from ..hashing import random_words
from ..plan import INDEX_BITS, Kind, Output, Plan
from . import halton, launches

NORMAL_ULPS = 8
_BASES = (3, 37)  # one that the Halton kernel looks up, and one that it computes
_START, _COUNT = 2**32 - 700, 1401  # a carry through both halves of the index, and ragged ends


def random_plan(
    kind: int, device: torch.device, bases: tuple[int, ...] = _BASES, replications: int = 2
) -> Plan:
    """A plan of arbitrary words with one coordinate for each base, which only Halton reads."""
    rows = 2 * INDEX_BITS if kind == Kind.HALTON else INDEX_BITS
    table = random_words(0, 0, replications, rows, len(bases))
    keys = random_words(0, 1, replications, 4, len(bases))
    if kind == Kind.HALTON:
        keys[:, 1] = base = np.array(bases, dtype=np.uint64)
        table[:, ::2] = table[:, ::2] % base << np.uint64(32) | table[:, 1::2] % base
    return Plan.build(Kind(kind), table, keys, device)


def check_range(kind: int, output: int, dtype: torch.dtype, device: torch.device) -> None:
    """Raise unless the range kernel agrees with the reference."""
    plan, shape = random_plan(kind, device), (2, _COUNT, len(_BASES))
    out = torch.full(shape, torch.nan, dtype=dtype, device=device)
    if kind == Kind.HALTON and (digits := halton.digits(plan)):
        launches.halton_range(plan, digits, _START, _COUNT, output, out, tiles=2).run()
    else:
        launches.linear_range(plan, _START, _COUNT, output, out, tiles=2).run()
    host = random_plan(kind, torch.device("cpu"))
    compare(out.cpu(), reference.draw(host, _START, shape, output, dtype), output)


def check_gather(kind: int, output: int, dtype: torch.dtype, device: torch.device) -> None:
    """Raise unless the gather kernel agrees with the reference."""
    indices = (2**INDEX_BITS - 1) // torch.arange(1, 21, device="cpu") ** 12
    out = torch.full((2, len(indices), len(_BASES)), torch.nan, dtype=dtype, device=device)
    launches.gather(random_plan(kind, device), indices.to(device), output, out).run()
    host = random_plan(kind, torch.device("cpu"))
    compare(out.cpu(), reference.gather(host, indices, output, dtype), output)


def compare(found: Tensor, expected: Tensor, output: int) -> None:
    """Raise unless uniforms have the same bits, and normals are within `NORMAL_ULPS`."""
    size = expected.abs()
    ulp = torch.nextafter(size, size + 1) - size
    wrong = ~((found - expected).abs() <= (NORMAL_ULPS if output == Output.NORMAL else 0) * ulp)
    if wrong.any():
        raise ArithmeticError(
            f"{int(wrong.sum())} of {wrong.numel()} values differ from the reference, the first "
            f"being {float(found[wrong][0])!r} for {float(expected[wrong][0])!r}"
        )
