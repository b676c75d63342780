"""The user's own payoff."""

from collections.abc import Callable

from torch import Tensor

from ._contracts import Contract
from ._grid import Dates, checked_dates
from ._law import Paths


class PathPayoff(Contract):
    """Pays `payoff(prices)` at maturity. It is discounted for you.

    `prices` are those on `dates`: `(paths, dates)`, or `(paths, dates, assets)` if the model's spot
    is a vector. `payoff` returns `(paths,)`, or `(paths, ...)` for several payoffs at once.

    >>> fin = qmc.finance
    >>> swing = fin.PathPayoff(lambda s: s.amax(1) - s.amin(1), 1.0, 12)
    >>> round(float(fin.price(swing, fin.BlackScholes(100.0, 0.2), seed=0)))
    25
    """

    _several_assets = True
    _rows = slice(None)

    def __init__(self, payoff: Callable[[Tensor], Tensor], maturity: float, dates: Dates) -> None:
        super().__init__(maturity)
        if not callable(payoff):
            raise TypeError(f"payoff must be a function of the prices, got {payoff!r}")
        self.payoff = payoff
        self.dates = self._dates = checked_dates(dates, self.maturity)

    def _struck(self, rows: slice) -> "PathPayoff":
        return self._replaced(_rows=rows)

    def _values(self, prices: Tensor) -> Tensor:
        values = self.payoff(prices)
        if not isinstance(values, Tensor) or values.shape[:1] != prices.shape[:1]:
            found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(
                f"payoff must map prices of shape {tuple(prices.shape)} to a tensor with one row "
                f"for each of the {len(prices)} paths, got {found}"
            )
        return values.to(prices.dtype)

    def _payoff(self, paths: Paths, extra: Tensor) -> Tensor:
        return paths.law.discount() * self._undiscounted(paths)

    def _undiscounted(self, paths: Paths) -> Tensor:
        values = self._values(prices_on_dates(paths))
        return values.reshape(len(values), -1).T[self._rows]


def prices_on_dates(paths: Paths) -> Tensor:
    """The prices as users see them: `(paths, dates)`, or `(paths, dates, assets)`."""
    prices = paths.law.grid.at_dates(paths.logs).exp().permute(2, 0, 1)
    return prices.reshape(*prices.shape[:2], *paths.law.model._shape).contiguous()
