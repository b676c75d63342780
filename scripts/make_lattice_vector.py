"""Make the default generating vector of `torchqmc.Lattice`, by embedded fast CBC.

    python scripts/make_lattice_vector.py lattice.npy    # about five minutes on one core

The table in `torchqmc/_samplers/tables/lattice.npy` came from this script. It defines the points of
every seed, so it never changes: a better vector would need a new name.
"""

import argparse
from collections.abc import Iterator

import numpy as np
from tqdm import tqdm

from torchqmc._kernels.hashing import derive
from torchqmc.construct._embedded import EmbeddedSearch
from torchqmc.construct._weights import Weights

DIMENSIONS = 10_000
CAPACITY_BITS = 40
# How much the size 2^m counts. Most estimates use 2^10 to 2^18 points in each replication.
EMPHASIS = [0.0] * 6 + [0.25] * 4 + [3.0, 2.0] + [1.0] * 7 + [0.25] * 2 + [0.1] * 4
# From this coordinate on, search the sizes up to 2^bits. Late coordinates gain little from more.
SEARCHED_BITS = {0: 24, 128: 22, 512: 20, 8192: 18}


def weight(j: int) -> float:
    """Of coordinate j = 1, 2, ...: a steep fall, a plateau at 0.003 up to 100, then 0.3 / j.

    The plateau keeps the vector good for integrands whose coordinates all matter alike.
    """
    return 0.3 / min(j**1.5, max(j, 100))


def distinct_at(index: int) -> int:
    """The least m >= 10 at which this coordinate can be new and still have a fair choice.

    With 2^m points there are 2^m / 4 coordinates up to mirroring; 5/8 of them get used.
    """
    return next(m for m in range(10, 17) if index < 2**m // 4 * 5 // 8)


def components() -> Iterator[int]:
    weights = np.array([weight(j + 1) for j in range(DIMENSIONS)])
    bits = SEARCHED_BITS[0]
    search = EmbeddedSearch(EMPHASIS, Weights(weights))
    for index, gamma in enumerate(weights):
        if index in SEARCHED_BITS:
            bits = SEARCHED_BITS[index]
            search.narrow(bits)
        low = search.choose(gamma, distinct_at(index))
        # Hashed upper bits keep larger lattices as good as a random extension.
        high = derive(0, index) % 2 ** (CAPACITY_BITS - bits) if index else 0
        yield high << bits | low


def main() -> None:
    parser = argparse.ArgumentParser(description="Make the default lattice generating vector.")
    parser.add_argument("output", help="the .npy file to write")
    output = parser.parse_args().output
    np.save(output, np.fromiter(tqdm(components(), total=DIMENSIONS, disable=None), dtype="<i8"))


if __name__ == "__main__":
    main()
