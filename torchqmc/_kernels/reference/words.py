"""Indices to 64-bit words, in signed arithmetic because not every device has unsigned."""

import torch
from torch import Tensor

from ..hashing import GOLDEN, MIX_A, MIX_B
from ..plan import OWEN_A, OWEN_B, Kind, Plan


def signed(word: int) -> int:
    """The int64 with the bits of `word`."""
    return word - 2**64 if word >= 2**63 else word


def shift_right(x: Tensor, bits: int) -> Tensor:
    """A logical shift; torch's own keeps the sign."""
    return (x >> bits).bitwise_and_(2 ** (64 - bits) - 1)


def reverse_bits(x: Tensor) -> Tensor:
    """Mirror the 64 bits of each word."""
    for width in (1, 2, 4, 8, 16, 32):
        mask = (2**64 - 1) // (2**width + 1)
        x = (x >> width).bitwise_and_(mask).bitwise_or_((x & mask).bitwise_left_shift_(width))
    return x


def words(plan: Plan, indices: Tensor, bits: int) -> Tensor:
    """The words `(replications, n, dim)` at `n` indices below `2**bits`."""
    return scramble(plan, combine(plan, plan.keys[:, :1], offsets(plan, indices, bits)))


def combine(plan: Plan, a: Tensor, b: Tensor) -> Tensor:
    """The group operation of the plan."""
    return a ^ b if plan.kind in (Kind.XOR, Kind.OWEN) else a + b


def offsets(plan: Plan, indices: Tensor, bits: int) -> Tensor:
    """What each index adds to the word of index 0."""
    indices = indices[None, :, None]
    if plan.kind == Kind.HASH:
        return indices * signed(GOLDEN)
    if plan.kind == Kind.HALTON:
        return _halton_offsets(plan, indices, bits)
    if plan.kind == Kind.GRAY_ADD:
        indices = indices ^ (indices >> 1)
    total = torch.zeros_like(indices)
    for bit in range(min(bits, plan.table.shape[1])):
        total = combine(plan, total, ((indices >> bit) & 1) * plan.table[:, bit, None])
    return total


def _halton_offsets(plan: Plan, indices: Tensor, bits: int) -> Tensor:
    bases = plan.keys[:1, 1:2]
    total = (indices % bases) * plan.keys[:, 2:3]
    rest = indices // bases
    for place in range(1, min(bits, plan.table.shape[1] // 2)):
        width = _columns_in_use(rest)
        if width == 0:
            break
        rest, bases = rest[..., :width], bases[..., :width]
        affine, weight = plan.table[:, 2 * place : 2 * place + 2, None, :width].unbind(1)
        a, c = affine >> 32, affine & 0xFFFFFFFF
        total[..., :width] += ((a * (rest % bases) + c) % bases - c) * weight
        rest = rest // bases
    return total


def _columns_in_use(rest: Tensor) -> int:
    """Large bases run out of digits early, but only the CPU can look without waiting."""
    if not rest.is_cpu:
        return rest.shape[-1]
    used = rest[0].any(0).nonzero()
    return int(used[-1]) + 1 if len(used) else 0


def scramble(plan: Plan, x: Tensor) -> Tensor:
    """The step that is not linear in the index. It may overwrite `x`."""
    if plan.kind == Kind.OWEN:
        x.mul_(plan.keys[:, 1:2]).add_(plan.keys[:, 2:3])
        x.bitwise_xor_(x * OWEN_A).add_(plan.keys[:, 3:4])
        return reverse_bits(x.bitwise_xor_(x * OWEN_B))
    if plan.kind == Kind.HASH:
        x.bitwise_xor_(shift_right(x, 30)).mul_(signed(MIX_A)).bitwise_xor_(plan.keys[:, 1:2])
        x.bitwise_xor_(shift_right(x, 27)).mul_(signed(MIX_B))
        return x.bitwise_xor_(shift_right(x, 31))
    return x
