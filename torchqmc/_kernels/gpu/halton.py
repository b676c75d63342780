"""What the Halton kernel needs beside the plan, made once for each plan."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ..plan import Plan
from ..reference.words import offsets

_LARGEST_LIST = 1024  # bases up to its root are listed, so every radix squared exceeds it
_MAX_SPAN = 2**16
_MAX_TERMS = 2**23


class Digits(NamedTuple):
    """The two lowest digits of an index in a radix that is a power of each coordinate's base.

    The rows of `radices` are the radix; its number of places; `magic` and `shift`, with which
    `x * magic >> 32 + shift` divides an `x < 2**31` by it; and where its terms begin. A radix of
    several places has terms for each low digit, then for each middle digit twice over, so that a
    carry needs no remainder. The others begin at the first term, which is zero.
    """

    radices: Tensor  # (5, dim)
    terms: Tensor  # (replications, count)
    span: int  # a run of indices this long carries into the third digit at most once


_made: WeakTensorKeyDictionary = WeakTensorKeyDictionary()


def digits(plan: Plan, may_wait: bool = True) -> Digits | None:
    """The plan's digits, or None if they are too many, or not made and we may not wait."""
    if may_wait and plan.keys not in _made:
        with torch.inference_mode(False):
            _made[plan.keys] = _make(plan)
    return _made.get(plan.keys)


def _make(plan: Plan) -> Digits | None:
    """Work on the host: the copy back is complete on return, so any stream may read it."""
    bases = plan.keys[0, 1].cpu().numpy()
    radix, places = bases.copy(), np.ones_like(bases)
    while (grows := radix * bases <= _LARGEST_LIST).any():
        radix, places = np.where(grows, radix * bases, radix), places + grows
    counts = np.where(places > 1, 3 * radix, 0)
    if len(plan.keys) * counts.sum() > _MAX_TERMS:
        return None
    shift = np.frexp(radix - 1)[1].astype(np.int64) - 1
    begins = np.where(places > 1, 1 + counts.cumsum() - counts, 0)
    radices = np.stack([radix, places, -(-(2**32 << shift) // radix), shift, begins])
    terms = [torch.zeros(len(plan.keys), 1, dtype=torch.int64, device="cpu")]
    terms += [_terms(plan, int(j), int(radix[j]), int(places[j])) for j in np.flatnonzero(counts)]
    device, span = plan.keys.device, min(int(radix.min()) ** 2, _MAX_SPAN)
    return Digits(torch.from_numpy(radices).to(device), torch.cat(terms, 1).to(device), span)


def _terms(plan: Plan, column: int, radix: int, places: int) -> Tensor:
    alone = Plan(plan.kind, plan.table[..., column, None].cpu(), plan.keys[..., column, None].cpu())
    digit = torch.arange(radix, device="cpu")
    middle = offsets(alone, digit * radix, 2 * places)
    return torch.cat([offsets(alone, digit, places), middle, middle], 1)[..., 0]
