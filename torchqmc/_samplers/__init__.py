"""Point sets in the unit cube, a file for each family."""

from .base import Sampler
from .halton import Halton
from .iid import IID
from .lattice import Lattice
from .sobol import Sobol

__all__ = ["IID", "Halton", "Lattice", "Sampler", "Sobol"]
