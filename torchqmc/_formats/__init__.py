"""Reading and writing the files that hold generating vectors and matrices."""

from .loading import load
from .saving import save

__all__ = ["load", "save"]
