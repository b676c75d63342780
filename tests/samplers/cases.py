"""Every family, scramble and order that goes through the contract suite.

`make(dim, **options)` takes the options that all families share, and gives at least 64 points.
"""

from functools import partial

import torchqmc as qmc

CORE = {
    "sobol": qmc.Sobol,
    "sobol-gray": partial(qmc.Sobol, order="gray"),
    "sobol-shift": partial(qmc.Sobol, scramble="shift"),
    "sobol-owen": partial(qmc.Sobol, scramble="owen"),
    "sobol-owen-gray": partial(qmc.Sobol, scramble="owen", order="gray"),
    "sobol-plain": partial(qmc.Sobol, scramble=False),
    "sobol-plain-gray": partial(qmc.Sobol, scramble=False, order="gray"),
    "sobol-interlaced": partial(qmc.Sobol, interlace=2),
    "sobol-interlaced-owen": partial(qmc.Sobol, interlace=2, scramble="owen"),
    "lattice": qmc.Lattice,
    "lattice-gray": partial(qmc.Lattice, order="gray"),
    "lattice-linear": partial(qmc.Lattice, order="linear"),
    "lattice-plain": partial(qmc.Lattice, scramble=False),
    "lattice-1024-linear": partial(qmc.Lattice, size=1024, order="linear"),
    "lattice-1021": partial(qmc.Lattice, size=1021),
    "lattice-1000-plain": partial(qmc.Lattice, size=1000, scramble=False),
    "halton": qmc.Halton,
    "halton-plain": partial(qmc.Halton, scramble=False),
    "iid": qmc.IID,
}

try:
    from tests.samplers.more_cases import CASES as MORE
    from tests.samplers.more_cases import DIM_DEPENDENT
except ImportError:
    MORE, DIM_DEPENDENT = {}, set()

CASES = CORE | MORE
__all__ = ["CASES", "CORE", "DIM_DEPENDENT"]
