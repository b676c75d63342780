"""Maps from the unit cube to other measures, a file for each."""

from .uniform import Uniform

__all__ = ["Uniform"]
