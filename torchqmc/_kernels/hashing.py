"""The counter-based hash behind every random bit.

A seed's points are a stored format, so nothing here may ever change. The mixing function is the
SplitMix64 finaliser.
"""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

Words = NDArray[np.uint64]

MASK = 2**64 - 1
GOLDEN = 0x9E3779B97F4A7C15
MIX_A = 0xBF58476D1CE4E5B9
MIX_B = 0x94D049BB133111EB


class Stream(IntEnum):
    """What a seed's bits are for, so that no two uses share any."""

    SPAWN = 0
    KEYS = 1
    MATRIX = 2
    DIGITS = 3


def _absorb(state: Any, counter: Any) -> Any:
    """Hash `counter` into `state`. Both are Python ints or uint64 arrays."""
    z = (state + (counter + 1) * GOLDEN) & MASK
    z = ((z ^ (z >> 30)) * MIX_A) & MASK
    z = ((z ^ (z >> 27)) * MIX_B) & MASK
    return z ^ (z >> 31)


def derive(seed: int, *keys: int) -> int:
    """A 64-bit hash of `seed` and a path of keys."""
    state = _absorb(0, seed)
    for key in keys:
        state = _absorb(state, int(key))
    return int(state)


def random_words(seed: int, stream: int | tuple[int, ...], *shape: int) -> Words:
    """Words `derive(seed, *stream, i, j, ...)`, so a larger shape extends a smaller one."""
    path = stream if isinstance(stream, tuple) else (stream,)
    state = np.array([derive(seed, *path)], dtype=np.uint64)
    for size in shape:
        state = _absorb(state[..., None], np.arange(size, dtype=np.uint64))
    return state.reshape(shape)
