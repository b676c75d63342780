"""Device code: indices to words. `table` and `keys` point at each lane's own coordinate."""

import triton
import triton.language as tl

from .. import hashing, plan

XOR = tl.constexpr(int(plan.Kind.XOR))
OWEN = tl.constexpr(int(plan.Kind.OWEN))
ADD = tl.constexpr(int(plan.Kind.ADD))
GRAY_ADD = tl.constexpr(int(plan.Kind.GRAY_ADD))
HASH = tl.constexpr(int(plan.Kind.HASH))
HALTON = tl.constexpr(int(plan.Kind.HALTON))
_GOLDEN = tl.constexpr(hashing.GOLDEN)
_MIX_A, _MIX_B = tl.constexpr(hashing.MIX_A), tl.constexpr(hashing.MIX_B)
_OWEN_A, _OWEN_B = tl.constexpr(plan.OWEN_A), tl.constexpr(plan.OWEN_B)


@triton.jit
def load_word(pointer: tl.tensor) -> tl.tensor:
    """Words are stored as int64 and computed as uint64."""
    return tl.load(pointer).to(tl.uint64, bitcast=True)


@triton.jit
def hash_offset(index: tl.tensor) -> tl.tensor:
    """What an index adds to the word of a HASH plan."""
    return index.to(tl.uint64) * _GOLDEN


@triton.jit
def moved(
    word: tl.tensor,
    table: tl.tensor,
    dim: tl.tensor,
    old: tl.tensor,
    new: tl.tensor,
    bit: tl.tensor,
    reach: tl.tensor,
    xor: tl.constexpr,
) -> tl.tensor:
    """The word at the code `new`, from that at `old`.

    They may differ from `bit` up to the top bit of `reach`. Both are scalars, so no lane diverges.
    """
    table += bit * dim
    old, new, reach = old >> bit, new >> bit, reach >> bit
    while reach != 0:
        column = load_word(table)
        if xor:
            word ^= tl.where(((old ^ new) & 1) != 0, column, 0)
        else:
            word += column * ((new & 1) - (old & 1)).to(tl.uint64)
        table += dim
        old, new, reach = old >> 1, new >> 1, reach >> 1
    return word


@triton.jit
def scramble_keys(keys: tl.tensor, dim: tl.tensor, kind: tl.constexpr) -> tuple[tl.tensor, ...]:
    """The keys after the first. For those that `kind` lacks, the first stands in, unused."""
    later = dim if kind == OWEN else 0
    second = dim if kind == HASH else later
    return load_word(keys + second), load_word(keys + 2 * later), load_word(keys + 3 * later)


@triton.jit
def scramble(
    word: tl.tensor, k1: tl.tensor, k2: tl.tensor, k3: tl.tensor, kind: tl.constexpr
) -> tl.tensor:
    """The step that is not linear in the index."""
    if kind == OWEN:
        word = _owen(word, k1, k2, k3)
    if kind == HASH:
        word = _mix(word, k1)
    return word


@triton.jit
def _owen(word: tl.tensor, k1: tl.tensor, k2: tl.tensor, k3: tl.tensor) -> tl.tensor:
    x = word * k1 + k2
    x = (x ^ (x * _OWEN_A)) + k3
    x ^= x * _OWEN_B
    # By halves, so that float32 output never computes the half that it drops.
    low, high = _reverse(x.to(tl.uint32)), _reverse((x >> 32).to(tl.uint32))
    return (low.to(tl.uint64) << 32) | high.to(tl.uint64)


@triton.jit
def _reverse(x: tl.tensor) -> tl.tensor:
    """Mirror 32 bits. LLVM knows this idiom and emits one instruction."""
    x = ((x >> 1) & 0x55555555) | ((x & 0x55555555) << 1)
    x = ((x >> 2) & 0x33333333) | ((x & 0x33333333) << 2)
    x = ((x >> 4) & 0x0F0F0F0F) | ((x & 0x0F0F0F0F) << 4)
    x = ((x >> 8) & 0x00FF00FF) | ((x & 0x00FF00FF) << 8)
    return (x >> 16) | (x << 16)


@triton.jit
def _mix(word: tl.tensor, k1: tl.tensor) -> tl.tensor:
    x = ((word ^ (word >> 30)) * _MIX_A) ^ k1
    x = (x ^ (x >> 27)) * _MIX_B
    return x ^ (x >> 31)


@triton.jit
def halton_terms(
    table: tl.tensor,
    dim: tl.tensor,
    rows: tl.tensor,
    base: tl.tensor,
    rest: tl.tensor,
    place: tl.tensor,
) -> tl.tensor:
    """What the digits of `rest` add to a word when the lowest of them stands at `place >= 1`."""
    total = tl.full(rest.shape, 0, tl.uint64)
    row = 2 * place
    while tl.max((rest != 0).to(tl.int32)) != 0:
        inside = (rest != 0) & (row + 1 < rows)
        affine = tl.load(table + row * dim, mask=inside, other=0).to(tl.uint64)
        weight = tl.load(table + (row + 1) * dim, mask=inside, other=0).to(tl.uint64)
        a, c = affine >> 32, affine & 0xFFFFFFFF
        higher = rest // base
        total += ((a * (rest - higher * base) + c) % base - c) * weight
        rest, row = higher, row + 2
    return total


@triton.jit
def halton_start(
    table: tl.tensor,
    keys: tl.tensor,
    dim: tl.tensor,
    rows: tl.tensor,
    index: tl.tensor,
    radix: tl.tensor,
    places: tl.tensor,
) -> tuple[tl.tensor, ...]:
    """What a lane needs to walk on from `index` in a radix of `places` places.

    These are the two low digits; the second one permuted, and its factor; what a unit of each
    adds, or zero if they are looked up; and the rest of the word, before and after a carry into it.
    """
    base, affine = load_word(keys + dim), load_word(table + 2 * dim)
    rest = index // radix
    top = rest // radix
    low, middle = (index - rest * radix).to(tl.uint32), rest - top * radix
    a, c = affine >> 32, affine & 0xFFFFFFFF
    digit = ((a * middle + c) % base).to(tl.uint32)
    unit = tl.where(places > 1, 0, load_word(keys + 2 * dim))
    weight = tl.where(places > 1, 0, load_word(table + 3 * dim))
    origin = load_word(keys) - c * weight
    before = origin + halton_terms(table, dim, rows, base, top, 2 * places)
    after = origin + halton_terms(table, dim, rows, base, top + 1, 2 * places)
    return low, middle.to(tl.uint32), digit, a.to(tl.uint32), unit, weight, before, after
