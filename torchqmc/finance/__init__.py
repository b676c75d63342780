"""Option prices and Greeks with error bars."""

from ._asian import Asian
from ._barrier import Barrier
from ._bermudan import Bermudan
from ._contracts import Basket, Digital, European, Rainbow
from ._greeks import greeks
from ._heston import Heston
from ._local import LocalVolatility
from ._lookback import Lookback
from ._models import BlackScholes
from ._path_payoff import PathPayoff
from ._price import price, simulate

__all__ = [
    "Asian",
    "Barrier",
    "Basket",
    "Bermudan",
    "BlackScholes",
    "Digital",
    "European",
    "Heston",
    "LocalVolatility",
    "Lookback",
    "PathPayoff",
    "Rainbow",
    "greeks",
    "price",
    "simulate",
]
