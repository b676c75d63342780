"""Searches that return generating vectors and matrices."""

from torchqmc.construct._korobov import korobov
from torchqmc.construct._lattice import lattice
from torchqmc.construct._polynomial_lattice import polynomial_lattice
from torchqmc.construct._weights import OrderWeights

__all__ = ["OrderWeights", "korobov", "lattice", "polynomial_lattice"]
