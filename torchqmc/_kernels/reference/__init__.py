"""The kernels in plain torch. They run on every device and define the right answer."""

from .floats import normal_quantile, to_floats
from .points import draw, gather
from .words import words

__all__ = ["draw", "gather", "normal_quantile", "to_floats", "words"]
