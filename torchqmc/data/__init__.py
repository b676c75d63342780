"""Datasets, index samplers and loaders that stay right under workers, ranks and checkpoints."""

from ._blocks import BlockSampler
from ._dataset import PointDataset
from ._loader import loader
from ._weighted import WeightedSampler

__all__ = ["BlockSampler", "PointDataset", "WeightedSampler", "loader"]
