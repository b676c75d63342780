"""Measures of how evenly points fill the unit cube."""

from torchqmc.quality._discrepancy import discrepancy
from torchqmc.quality._lattices import worst_case_error
from torchqmc.quality._nets import is_equidistributed, resolution, t_value

__all__ = ["discrepancy", "is_equidistributed", "resolution", "t_value", "worst_case_error"]
