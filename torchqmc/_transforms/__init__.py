"""Maps from the unit cube to other measures, a file for each."""

from .brownian import BrownianMotion, GeometricBrownianMotion
from .gaussian import Gaussian
from .tent import Tent
from .uniform import Uniform

__all__ = ["BrownianMotion", "Gaussian", "GeometricBrownianMotion", "Tent", "Uniform"]
