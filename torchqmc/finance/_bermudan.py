"""Early exercise, by the regression of Longstaff and Schwartz."""

import functools
import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from . import _normal
from ._contracts import Basket, Contract, European, Rainbow, Terminal
from ._grid import Dates, checked_dates
from ._law import Law, Paths
from ._line import Line
from ._method import Method, Sample, Setup
from ._models import BlackScholes, Model
from ._noise import Focus, Layout, Noise

_DEGREES = {1: 5, 2: 4, 3: 3}  # of the polynomial, by its number of variables
_FIT_VALUES = 2**24  # in all the paths of a fit


class Bermudan(Contract):
    """A `European`, `Basket` or `Rainbow` that may also be exercised on `dates`.

    The exercise rule is fitted by regression on paths of its own. No rule beats the best one, so
    the price is a lower bound, and `error` does not cover the gap.

    >>> fin = qmc.finance
    >>> put = fin.Bermudan(fin.European(40.0, 1.0, kind="put"), 10)
    >>> round(float(fin.price(put, fin.BlackScholes(36.0, 0.2, rate=0.06), seed=0)), 1)
    4.4
    """

    def __init__(self, contract: Terminal, dates: Dates) -> None:
        if not isinstance(contract, Terminal):
            raise TypeError(f"contract must be a European, Basket or Rainbow, got {contract!r}")
        super().__init__(contract.maturity)
        self.contract, self._shape = contract, contract._shape
        self.dates = checked_dates(dates, self.maturity)
        self._dates = (*(t for t in self.dates if t < self.maturity), self.maturity)

    def _check(self, model: Model) -> None:
        self.contract._check(model)

    def _tensors(self) -> dict[str, Tensor]:
        return self.contract._tensors()

    def _placed(self, like: Tensor) -> "Bermudan":
        return self._replaced(contract=self.contract._placed(like))

    def _on_host(self) -> "Bermudan":
        return self._replaced(contract=self.contract._on_host())

    def _struck(self, rows: slice) -> "Bermudan":
        return self._replaced(contract=self.contract._struck(rows))

    def _payoff(self, paths: Paths, extra: Tensor) -> Tensor:
        """What it pays if it is held to the end."""
        return self.contract._payoff(paths, extra)


class _Fit(NamedTuple):
    """The value of waiting on one date, as a polynomial in standardised variables."""

    centre: Tensor
    scale: Tensor
    coefficients: Tensor


class Exercise(Method):
    """Exercise when the gain exceeds the fitted value of waiting.

    Where the European value is known, the gain is counted over it. That value is a martingale, so
    this is a control variate for the price, and it takes most of the noise out of the fit as well.
    """

    name = "Longstaff-Schwartz"
    notes = ("a lower bound: error does not cover the loss from a fitted exercise rule",)

    def __init__(self, setup: Setup, variance_reduction: bool) -> None:
        super().__init__(setup)
        contract = setup.placed_contract.contract
        known = isinstance(contract, European) and isinstance(setup.model, BlackScholes)
        self._over_european = known and variance_reduction
        if self._over_european:
            self.name, self.tunable = f"{self.name} over the European value", False
        with torch.no_grad():
            law, logs, state = _fitting_paths(setup, 2**15 if self._over_european else 2**17)
            options = [contract._struck(slice(i, i + 1)) for i in range(len(contract.strike))]
            self._rules = [self._fitted(option, law, logs, state) for option in options]

    def on(self, setup: Setup) -> "Exercise":
        return self

    def __call__(self, contract: Bermudan, law: Law, noise: Noise, rows: slice) -> Sample:
        logs, state = _on_dates(law.paths(noise.asset))
        clock = law.grid.at_dates(law.clock).expand(-1, 1, logs.shape[-1])
        values, controls = [], []
        for i, rule in enumerate(self._rules[rows]):
            option = contract.contract._struck(slice(i, i + 1))
            with torch.no_grad():
                stop = self._stop(option, rule, law, logs, state)[None]
            at, time = logs.gather(0, stop.expand_as(logs[:1]))[0], clock.gather(0, stop)[0]
            values.append(self._gain(option, law, at, time))
            controls.append(_martingales(option, law, at, time))
        if self._over_european:
            now = torch.zeros_like(law.clock[0])
            return Sample(torch.cat(values) + _european(contract.contract, law, law.start, now))
        return Sample(torch.cat(values), torch.stack(controls))

    def _gain(self, option: Terminal, law: Law, logs: Tensor, time: Tensor) -> Tensor:
        gain = option._intrinsic(option._underlying(logs))
        if self._over_european:
            gain = (gain - _european(option, law, logs, time)) * (time < law.clock[-1])
        return gain * law.discount(time)

    def _dates(self, law: Law, logs: Tensor, state: Tensor | None) -> list[tuple[Tensor, ...]]:
        """The time, log prices and other state of each date."""
        states = logs[:, :0] if state is None else state
        return list(zip(law.grid.at_dates(law.clock), logs, states, strict=True))

    def _stop(
        self, option: Terminal, rule: list[_Fit], law: Law, logs: Tensor, state: Tensor | None
    ) -> Tensor:
        """The number of the date on which each path is exercised."""
        stop = torch.full_like(logs[0, :1], len(rule), dtype=torch.int64)
        dates = self._dates(law, logs, state)
        for j in reversed(range(len(rule))):
            time, at, other = dates[j]
            gain, fit = self._gain(option, law, at, time), rule[j]
            variables, leading = _variables(option, at, other)
            features = _features((variables - fit.centre) / fit.scale, leading)
            stop = stop.masked_fill(gain > (fit.coefficients @ features).relu(), j)
        return stop

    def _fitted(self, option: Terminal, law: Law, logs: Tensor, state: Tensor | None) -> list[_Fit]:
        *dates, (time, at, _) = self._dates(law, logs, state)
        value, rule = self._gain(option, law, at, time), []
        for time, at, other in reversed(dates):
            gain = self._gain(option, law, at, time)
            variables, leading = _variables(option, at, other)
            fit, waiting = _regression(variables, leading, value, (gain > 0).to(gain.dtype))
            value = torch.where(gain > waiting.relu(), gain, value)
            rule.append(fit)
        return rule[::-1]


def _european(option: Terminal, law: Law, logs: Tensor, time: Tensor) -> Tensor:
    """The Black-Scholes value at `time`."""
    model, left = law.model, law.clock[-1] - time
    variance = model.volatility**2 * left  # type: ignore[attr-defined]
    line = Line(logs + (model.rate - model.dividend) * left - variance / 2, _normal.root(variance))
    return line.option(option.strike, option._sign) * law.discount(left)


def _martingales(option: Terminal, law: Law, logs: Tensor, time: Tensor) -> Tensor:
    """Controls at the time of exercise: each price, and for a rainbow the option on it alone."""
    prices = torch.expm1(logs - law.log_forward(time))
    if not (isinstance(option, Rainbow) and law.model._exact):
        return prices
    start = _european(option, law, law.start, torch.zeros_like(law.clock[0]))
    return torch.cat([prices, _european(option, law, logs, time) * law.discount(time) - start])


def _on_dates(paths: Paths) -> tuple[Tensor, Tensor | None]:
    grid, state = paths.law.grid, paths.law.state
    return grid.at_dates(paths.logs), None if state is None else grid.at_dates(state)


def _fitting_paths(setup: Setup, count: int) -> tuple[Law, Tensor, Tensor | None]:
    layout = Layout(setup.model, setup.grid, Focus())
    while count > 2**12 and count * len(setup.grid.rows) * setup.model._assets > _FIT_VALUES:
        count //= 2
    sampler, parts = setup.pilot(layout.dim, 1), []
    for start in range(0, count, 2**12):
        noise = layout(sampler.points(2**12, start))
        law = setup.placed_model._law(setup.grid, noise.variance)
        parts.append(_on_dates(law.paths(noise.asset)))
    logs, states = zip(*parts, strict=True)
    return law, torch.cat(logs, -1), None if states[0] is None else torch.cat(states, -1)


def _variables(option: Terminal, logs: Tensor, variance: Tensor) -> tuple[Tensor, int]:
    """What the rule looks at, and how many lead: the others only enter linearly."""
    assets = len(logs)
    if assets == 1:
        return torch.cat([logs, variance.sqrt()]), 1 + len(variance)
    if isinstance(option, Basket):
        return torch.cat([option._underlying(logs), logs]), min(assets, 3)
    ranked = _ranked(logs, isinstance(option, Rainbow) and option.on == "max")
    return torch.cat([ranked, logs[1:]]), min(assets, 3)


def _ranked(logs: Tensor, largest: bool) -> Tensor:
    """The first five rows of `logs` sorted, by insertion, which is quicker than `sort` here."""
    keep, sink = (torch.maximum, torch.minimum) if largest else (torch.minimum, torch.maximum)
    ranks: list[Tensor] = []
    for row in logs:
        for i, rank in enumerate(ranks):
            ranks[i], row = keep(rank, row), sink(rank, row)
        ranks = [*ranks, row][:5]
    return torch.stack(ranks)


@functools.cache
def _monomials(count: int) -> list[tuple[int, int]]:
    """Each monomial after the constant, as an earlier one times a variable."""
    degrees = range(_DEGREES[count] + 1)
    powers = [p for d in degrees for p in itertools.combinations_with_replacement(range(count), d)]
    return [(powers.index(p[:-1]), p[-1]) for p in powers[1:]]


def _features(variables: Tensor, leading: int) -> Tensor:
    # A polynomial is wild beyond the paths that it was fitted on.
    variables = variables.clamp(-6, 6)
    rows, others = variables.unbind(), variables[leading:]
    features = [torch.ones_like(rows[0])]
    for earlier, variable in _monomials(leading):
        features.append(features[earlier] * rows[variable])
    return torch.cat([torch.stack(features), others, others * rows[0]])


def _regression(
    variables: Tensor, leading: int, value: Tensor, mask: Tensor
) -> tuple[_Fit, Tensor]:
    """Fit `value` on the paths of `mask`, and return the fit with its values."""
    count, eps = mask.sum().clamp(min=1), torch.finfo(value.dtype).eps
    centre = (variables * mask).sum(1, keepdim=True) / count
    shifted = variables - centre
    scale = ((shifted * shifted * mask).sum(1, keepdim=True) / count).sqrt() + eps**0.5
    features = _features(shifted / scale, leading)
    masked = features * mask
    gram = masked @ features.T
    gram = gram + torch.diag(gram.diagonal() * eps**0.75 + eps**0.5)
    coefficients = torch.linalg.solve_ex(gram, masked @ value.T).result.T
    return _Fit(centre, scale, coefficients), coefficients @ features
