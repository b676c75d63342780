"""Independent coordinates with the laws of `torch.distributions`."""

from .transform import Marginals

__all__ = ["Marginals"]
