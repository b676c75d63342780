"""Lightning support. It needs the `lightning` extra, and nothing else in torchqmc imports it."""

import importlib.util

if importlib.util.find_spec("lightning") is None:
    raise ModuleNotFoundError(
        "torchqmc.lightning needs Lightning; install it with pip install lightning",
        name="lightning",
    )

from ._datamodule import QMCDataModule
from ._refinement import AdaptiveRefinement

__all__ = ["AdaptiveRefinement", "QMCDataModule"]
