"""Time of the searches, and the worst-case error of the default lattice. All run on the CPU."""

import math
import time
from pathlib import Path

import numpy as np
from _common import parser, print_table

import torchqmc as qmc
from torchqmc import construct

ORDERS = construct.OrderWeights([1.0, 0.1, 0.01])
SEARCHES = {
    "`lattice(100, 2**16)`": lambda: construct.lattice(100, 2**16),
    "`lattice(100, 2**20)`": lambda: construct.lattice(100, 2**20),
    "the same, embedded": lambda: construct.lattice(100, 2**20, embedded=True),
    "the same, three order weights": lambda: construct.lattice(100, 2**20, weights=ORDERS),
    "`lattice(100, 1_048_573)`, a prime": lambda: construct.lattice(100, 1_048_573),
    "`lattice(100, 10**6)`": lambda: construct.lattice(100, 10**6),
    "`polynomial_lattice(100, 20)`": lambda: construct.polynomial_lattice(100, 20),
    "`korobov(10, 2**14)`": lambda: construct.korobov(10, 2**14),
}
DECAYING, EQUAL = 1 / np.arange(1, 33) ** 2, np.full(100, 0.01)
WEIGHTS = {
    "1/j², dim 32": DECAYING,
    "1/(2π²j²), dim 32": DECAYING / (2 * math.pi**2),
    "0.01, dim 100": EQUAL,
    "0.01/(2π²), dim 100": EQUAL / (2 * math.pi**2),
}


def cpu_seconds(job):
    """The searches use one thread, so this is their wall time on an idle machine."""
    start = time.process_time()
    job()
    return time.process_time() - start


def compare(path):
    def row(name, weights):
        pair = qmc.Lattice(len(weights)), qmc.load(path, dim=len(weights))
        errors = [[qmc.quality.worst_case_error(s, 2**m, weights) for m in sizes] for s in pair]
        return [name, *(f"{ratio:.2f}" for ratio in np.divide(*errors))]

    sizes = range(10, 19)
    print_table(["Weights", *(f"2^{m}" for m in sizes)], [row(*item) for item in WEIGHTS.items()])


def main():
    options = parser(__doc__)
    options.add_argument("--compare", type=Path, help="print error ratios to this lattice file")
    if path := options.parse_args().compare:
        compare(path)
    else:
        times = [(name, cpu_seconds(job)) for name, job in SEARCHES.items()]
        print_table(["Search", "CPU seconds"], times)


if __name__ == "__main__":
    main()
