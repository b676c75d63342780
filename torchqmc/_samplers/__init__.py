"""Point sets in the unit cube, a file for each family."""

from .base import Sampler
from .digital_net import DigitalNet
from .faure import Faure
from .halton import Halton
from .hammersley import Hammersley
from .iid import IID
from .kronecker import Kronecker
from .latin_hypercube import LatinHypercube
from .lattice import Lattice
from .niederreiter import Niederreiter
from .padded import Padded
from .sharded import Sharded
from .sobol import Sobol
from .stratified import Stratified

__all__ = [
    "IID",
    "DigitalNet",
    "Faure",
    "Halton",
    "Hammersley",
    "Kronecker",
    "LatinHypercube",
    "Lattice",
    "Niederreiter",
    "Padded",
    "Sampler",
    "Sharded",
    "Sobol",
    "Stratified",
]
