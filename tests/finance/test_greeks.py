"""Greeks are right or refused, from `greeks` and from `backward`."""

import functools
import math

import pytest
import torch

from tests.finance import formulas
from tests.finance.formulas import covers
from torchqmc import finance as fin

MARKET = (100.0, 0.25, 0.08, 0.04)
MODEL = fin.BlackScholes(*MARKET)
DATES = [0.1, 0.2, 0.35, 0.5]
BEFORE = [0.5 - t for t in DATES]


def closed(formula, *terms):
    return formulas.greeks_of(lambda *market: formula(*market, *terms), *MARKET, 0.5)


def barrier(level, knock, kind, strike=100.0):
    contract = fin.Barrier(strike, 0.5, level, knock=knock, rebate=3.0, kind=kind)
    sign = 1 if kind == "call" else -1
    return contract, closed(formulas.barrier, strike, sign, level, knock, 3.0)


CASES = {
    "european": (fin.European(105.0, 0.5), closed(formulas.european, 105.0, 1)),
    "digital": (fin.Digital(105.0, 0.5, kind="put"), closed(formulas.digital, 105.0, -1)),
    "geometric": (
        fin.Asian(98.0, 0.5, DATES, average="geometric"),
        closed(formulas.geometric_asian, 98.0, 1, BEFORE),
    ),
    "down-out": barrier(92.0, "down-out", "call"),
    "up-out": barrier(125.0, "up-out", "call"),
    "up-in": barrier(108.0, "up-in", "put"),
    "near": barrier(99.8, "down-out", "call"),
    "floating": (
        fin.Lookback(0.5, extremum=100.0, kind="put"),
        closed(formulas.lookback, None, -1, 100.0),
    ),
    "fixed": (
        fin.Lookback(0.5, strike=95.0, kind="put"),
        closed(formulas.lookback, 95.0, -1, 100.0),
    ),
    "smooth payoff": (
        fin.PathPayoff(lambda s: (s[:, -1] - 105).clamp(min=0), 0.5, 2),
        closed(formulas.european, 105.0, 1),
    ),
    "jumping payoff": (
        fin.PathPayoff(lambda s: (s[:, -1] < 105).double(), 0.5, 2),
        closed(formulas.digital, 105.0, -1),
    ),
}
# The other models, set up to be Black-Scholes in disguise.
MODELS = {
    "black-scholes": (MODEL, None),
    "heston": (fin.Heston(100.0, 0.0625, 0.0, 0.0625, 0.0, -0.4, 0.08, 0.04), 3),
    "local": (fin.LocalVolatility(100.0, lambda t, s: 0.25 + 0 * s, 0.08, 0.04), 3),
}


@pytest.fixture
def greeks(device):
    return functools.partial(fin.greeks, seed=3, n=2**13, device=device)


def agree(first, second, slack=1e-9):
    return covers(first, second.value.cpu(), 1.5 * second.error.cpu() + slack)


@pytest.mark.parametrize("reduce", [True, False])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("case", CASES)
def test_every_greek_against_a_closed_form(greeks, case, model, reduce):
    (contract, truth), (model, steps) = CASES[case], MODELS[model]
    found = greeks(contract, model, steps=steps, variance_reduction=reduce)
    assert list(found) == ["price", "delta", "gamma", "vega", "rho", "theta"]
    for name, estimate in found.items():
        differenced = any("difference" in note for note in estimate.notes)
        assert covers(estimate, truth[name], 2e-3 * abs(truth[name]) if differenced else 1e-7), name
    assert not covers(found["delta"], 0.0)


@pytest.mark.parametrize("case", ["european", "digital", "down-out", "up-in", "floating"])
def test_smoothed_greeks_are_precise(greeks, case):
    contract, truth = CASES[case]
    for name, estimate in greeks(contract, MODEL).items():
        assert estimate.error < 0.01 * abs(truth[name]), name


def bumped(build, spot=0.0, volatility=0.0, rate=0.0, time=0.0):
    model = fin.BlackScholes(100 + spot, 0.25 + volatility, 0.08 + rate, 0.04)
    return float(fin.price(build(0.5 - time, [t - time for t in DATES]), model, n=2**15, seed=0))


@pytest.mark.parametrize(
    "build",
    [
        lambda t, dates: fin.Asian(100.0, t, dates),
        lambda t, dates: fin.Asian(100.0, t, [0.0, *dates], kind="put"),
        lambda t, dates: fin.Barrier(100.0, t, 95.0, dates=dates, rebate=1.0),
        lambda t, dates: fin.Barrier(100.0, t, 115.0, knock="up-in", dates=dates[:3], kind="put"),
        lambda t, dates: fin.Lookback(t, strike=104.0, dates=dates),
    ],
)
def test_discrete_contracts_against_bumped_prices(greeks, build):
    found, value = greeks(build(0.5, DATES), MODEL, n=2**15), functools.partial(bumped, build)
    steps = {"delta": ("spot", 0.3), "vega": ("volatility", 3e-3), "rho": ("rate", 3e-3)}
    for name, (parameter, h) in (steps | {"theta": ("time", 2e-3)}).items():
        slope = (value(**{parameter: h}) - value(**{parameter: -h})) / (2 * h)
        assert covers(found[name], slope, 2e-3 * abs(slope), times=2), name
    curvature = (value(spot=0.5) - 2 * value() + value(spot=-0.5)) / 0.25
    assert covers(found["gamma"], curvature, 5e-3 * abs(curvature), times=2)


def test_discrete_barrier_by_two_unrelated_estimators(greeks):
    contract = fin.Barrier(100.0, 0.5, 120.0, knock="up-out", dates=DATES, rebate=1.0)
    smooth, plain = (greeks(contract, MODEL, n=2**15, variance_reduction=r) for r in (True, False))
    assert all(agree(smooth[name], plain[name]) for name in smooth)
    assert not covers(smooth["gamma"], 0.0)


@pytest.mark.parametrize("reduce", [True, False])
@pytest.mark.parametrize("rainbow", [True, False])
def test_greeks_of_each_asset(greeks, rainbow, reduce):
    spots, volatilities = (x.requires_grad_() for x in formulas.tensors([100, 96], [0.2, 0.3]))
    variance = volatilities.square().sum() + volatilities.prod()
    value = formulas.black(spots[0], spots[1], variance, 1) + rainbow * spots[1]
    delta, vega = torch.autograd.grad(value, (spots, volatilities), create_graph=True)
    gamma = [torch.autograd.grad(delta[i], spots, retain_graph=True)[0][i] for i in range(2)]
    contract = fin.Rainbow([0.0] * 3, 1.0) if rainbow else fin.Basket([0.0] * 3, 1.0, [1, -1])
    model = fin.BlackScholes(spots, volatilities, 0.05, correlation=-0.5)
    found = greeks(contract, model, variance_reduction=reduce)
    assert [found[name].value.shape for name in ("rho", "gamma")] == [(3,), (3, 2)]
    assert covers(found["delta"], delta.detach())
    assert covers(found["vega"], vega.detach())
    assert covers(found["gamma"], gamma, 1e-5)
    assert not found["price"].value.requires_grad


def test_a_choice_of_greeks_with_a_tolerance_under_inference_mode(device):
    with torch.inference_mode():
        contract = fin.Asian(torch.tensor([90.0, 110.0]), 1.0, 6)
        found = fin.greeks(contract, MODEL, which=["vega", "delta"], atol=2e-3, device=device)
    assert list(found) == ["delta", "vega"]
    assert all((estimate.error <= 2e-3).all() for estimate in found.values())
    assert found["delta"].value[0] > 0.5 > found["delta"].value[1]


@pytest.mark.parametrize("reduce", [True, False])
@pytest.mark.parametrize("case", ["digital", "up-out", "jumping payoff", "smooth payoff"])
def test_backward_is_right_where_the_payoff_jumps(device, case, reduce):
    contract, truth = CASES[case]
    spot, volatility = (x.to(device).requires_grad_() for x in formulas.tensors(*MARKET[:2]))
    model = fin.BlackScholes(spot, volatility, *MARKET[2:])
    fin.price(contract, model, n=2**16, seed=0, variance_reduction=reduce).value.backward()
    assert float(spot.grad) == pytest.approx(float(truth["delta"]), rel=0.03)
    assert float(volatility.grad) == pytest.approx(float(truth["vega"]), rel=0.05)


def test_backward_reaches_the_terms_of_a_contract():
    def value(strike, level, rebate):
        return fin.price(
            fin.Barrier(strike, 0.5, level, dates=3, rebate=rebate), MODEL, n=64, seed=0
        )

    terms = [x.requires_grad_() for x in formulas.tensors([100.0, 85.0], 92.0, 0.0)]
    assert torch.autograd.gradcheck(lambda *terms: value(*terms).value, terms)


def test_backward_reaches_a_correlation_and_weights():
    rho, weights = (x.requires_grad_() for x in formulas.tensors(0.3, [1.0, -1.0]))
    model = fin.BlackScholes([100.0, 96.0], [0.2, 0.3], correlation=rho)
    found = torch.autograd.grad(
        fin.price(fin.Basket(0, 1, weights), model, seed=0).value, (rho, weights)
    )
    truth = formulas.black(100 * weights[0], -96 * weights[1], 0.13 - 0.12 * rho, 1)
    torch.testing.assert_close(found, torch.autograd.grad(truth, (rho, weights)), atol=0, rtol=1e-3)


def second_derivative(contract, **options):
    spot = torch.tensor(100.0, dtype=torch.float64, requires_grad=True)
    value = fin.price(contract, fin.BlackScholes(spot, *MARKET[1:]), seed=0, **options).value
    (delta,) = torch.autograd.grad(value, spot, create_graph=True)
    return float(torch.autograd.grad(delta, spot)[0])


def test_double_backward_is_right_or_refused():
    asian = fin.Asian(100.0, 0.5, DATES)
    gamma = fin.greeks(asian, MODEL, n=2**12, seed=1)["gamma"]
    assert second_derivative(asian) == pytest.approx(float(gamma), rel=2e-3)
    with pytest.raises(NotImplementedError, match="greeks"):
        second_derivative(asian, variance_reduction=False)


def test_functional_transforms_are_right_too():
    contract, truth = CASES["digital"]

    def value(spot):
        model = fin.BlackScholes(spot, *MARKET[1:])
        return fin.price(contract, model, n=2**14, seed=0, variance_reduction=False).value

    spot = torch.tensor(100.0, dtype=torch.float64)
    assert float(torch.func.grad(value)(spot)) == pytest.approx(float(truth["delta"]), rel=0.01)
    _, tangent = torch.func.jvp(value, (spot,), (torch.ones_like(spot),))
    assert float(tangent) == pytest.approx(float(truth["delta"]), rel=0.01)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: (fin.Digital(x, 1.0), MODEL), "jumps at its strike"),
        (lambda x: (fin.Barrier(100.0, 1.0, x, dates=2), MODEL), "jumps at its barrier"),
        (lambda x: (fin.PathPayoff(lambda s: x * (s[:, 0] > x), 1, 1), MODEL), "of its own"),
        (lambda x: (fin.Digital(80.0, 1.0), fin.BlackScholes(x, 0.0)), "no density"),
        (
            lambda x: (
                fin.PathPayoff(lambda s: s[:, 1] > s[:, 0], 1, [0, 1]),
                fin.BlackScholes(x, 1),
            ),
            "spot itself",
        ),
    ],
)
def test_a_gradient_without_an_estimator_is_refused(build, message):
    x = torch.tensor(90.0, requires_grad=True)
    estimate = fin.price(*build(x), n=256, seed=0, variance_reduction=False)
    with pytest.raises(NotImplementedError, match=message):
        estimate.value.backward()


def test_greeks_without_an_estimator_are_refused():
    contract = fin.PathPayoff(lambda s: s[:, 0, 0] > s[:, 0, 1], 1.0, 1)
    with pytest.raises(NotImplementedError, match="singular"):
        fin.greeks(contract, fin.BlackScholes([100, 100], [0.2, 0.3], correlation=1.0), n=256)


@pytest.mark.parametrize(
    "payoff",
    [
        lambda s: s[:, -1] * (s[:, -1] > 105),
        lambda s: torch.where(s[:, -1] > 105, s[:, -1], 0),
        lambda s: s[:, -1] * (1 + torch.sign(s[:, -1] - 105)) / 2,
        lambda s: s[:, -1] * torch.stack([105 + 0 * s[:, -1], s[:, -1]]).max(0).indices,
        lambda s: torch.from_numpy(s.numpy()[:, -1] * (s.numpy()[:, -1] > 105)),
    ],
)
def test_a_jump_is_noticed_however_it_is_written(payoff):
    found = fin.greeks(fin.PathPayoff(payoff, 0.5, 1), MODEL, which=["delta"], n=2**13, seed=0)
    call, digital = closed(formulas.european, 105.0, 1), closed(formulas.digital, 105.0, 1)
    assert covers(found["delta"], call["delta"] + 105 * digital["delta"])
    assert not covers(found["delta"], call["delta"])  # what the paths alone would give


@pytest.mark.parametrize("case", [name for name in CASES if name != "jumping payoff"])
def test_greeks_are_finite_without_volatility(greeks, case, dtype):
    found = greeks(CASES[case][0], fin.BlackScholes(100.0, 0.0, 0.08, 0.04), n=64, dtype=dtype)
    assert all(estimate.value.isfinite() for estimate in found.values())


def test_greeks_at_maturity(greeks):
    found = greeks(fin.European(90.0, 0.0), MODEL, n=64)
    truth = {"price": 10, "delta": 1, "gamma": 0, "vega": 0, "rho": 0, "theta": 4 - 0.08 * 90}
    for name, estimate in found.items():
        assert math.isclose(float(estimate), truth[name], abs_tol=1e-9), name


def test_second_derivatives_of_an_asian_in_every_parameter():
    def value(spot, volatility, strike):
        contract = fin.Asian(strike, 1.0, [0.0, 0.5, 1.0], kind="put")
        return fin.price(contract, fin.BlackScholes(spot, volatility), n=2**12, seed=0).value

    point = tuple(formulas.tensors(1.0, 0.3, 1.05))
    hessian = torch.tensor(torch.autograd.functional.hessian(value, point))
    for i in range(3):
        up, down = (tuple(x + h * (i == j) for j, x in enumerate(point)) for h in (1e-3, -1e-3))
        slopes = [torch.stack(torch.autograd.functional.jacobian(value, p)) for p in (up, down)]
        torch.testing.assert_close(hessian[i], (slopes[0] - slopes[1]) / 2e-3, atol=2e-3, rtol=2e-3)
