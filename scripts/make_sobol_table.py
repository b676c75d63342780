"""Write `torchqmc/_samplers/tables/sobol.npz`: Joe and Kuo's numbers, from SciPy's copy of them."""

from importlib import resources
from pathlib import Path

import numpy as np

TARGET = Path(__file__).parents[1] / "torchqmc/_samplers/tables/sobol.npz"

if __name__ == "__main__":
    with np.load(resources.files("scipy.stats") / "_sobol_direction_numbers.npz") as source:
        polynomials, initial = source["poly"], source["vinit"].T
    np.savez_compressed(
        TARGET,
        polynomials=polynomials.astype(np.uint32),
        initial=np.ascontiguousarray(initial, dtype=np.uint32),
    )
