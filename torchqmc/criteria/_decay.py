"""The decay of Walsh or Fourier coefficients, after Hickernell and Jiménez Rugama."""

import dataclasses

import torch

from .. import _checks
from ._base import Array, Evidence
from ._spectral import Spectral, rows, spectrum

_LAG = 4  # doublings between the coefficients that are summed and the number of points


@dataclasses.dataclass(frozen=True, kw_only=True)
class Decay(Spectral):
    """The bound `inflation * S / n` from one net or lattice of `n` points.

    `S` sums the sizes of the discrete coefficients that rank from `n / 32` to `n / 16`. The bound
    assumes that the coefficients decay steadily. It is not a probability, so `confidence` does
    not change it. A lattice gets the tent map.

    Args:
        inflation: Larger values admit integrands whose coefficients decay less steadily.
        max_values: The most values to keep. Each takes 8 bytes, and a few times that briefly.

    >>> estimate = qmc.integrate(torch.exp, qmc.Sobol(1, seed=0), atol=1e-5, criterion="decay")
    >>> round(float(estimate), 4)
    1.7183
    """

    inflation: float = 5.0

    _name, _first = "decay", 1024

    def __post_init__(self) -> None:
        super().__post_init__()
        inflation = _checks.real("inflation", self.inflation, 0, strict=True)
        object.__setattr__(self, "inflation", inflation)

    def _bound(self, evidence: Evidence, confidence: float) -> Array:
        sizes = spectrum(rows(evidence)[:, 0], evidence.sampler._family)
        sizes = sizes.abs() if sizes.is_complex() else sizes.abs_()
        sizes[:, 0] = torch.inf  # the mean keeps the first rank
        # Of two coefficients that alias at half the points, the larger takes the lower rank.
        leaders = sizes.unflatten(1, (2**_LAG, -1)).amax(1)
        total = torch.minimum(*leaders.chunk(2, 1)).sum(1)
        return total.cpu().numpy() * (self.inflation / evidence.n**2)
