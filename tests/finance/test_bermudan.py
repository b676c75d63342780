"""Early exercise."""

import functools

import pytest

from tests.finance import formulas
from tests.finance.formulas import covers
from torchqmc import finance as fin

MODEL = fin.BlackScholes(36.0, 0.3, 0.06)
PUT = fin.Bermudan(fin.European(40.0, 1.0, kind="put"), 6)


@pytest.fixture
def price(device):
    return functools.partial(fin.price, seed=4, n=2**14, device=device)


@pytest.mark.parametrize("reduce", [True, False])
def test_puts_against_backward_induction(price, reduce, dtype):
    strikes = [34.0, 40.0, 46.0]
    contract = fin.Bermudan(fin.European(strikes, 1.0, kind="put"), 6)
    estimate = price(contract, MODEL, variance_reduction=reduce, dtype=dtype)
    assert covers(estimate, [formulas.bermudan_put(36, 0.3, 0.06, 1, k, 6) for k in strikes], 2e-3)
    assert "lower bound" in estimate.notes[-1]


@pytest.mark.parametrize(
    "model",
    [
        fin.Heston(36.0, 0.09, 1.0, 0.09, 1e-3, -0.5, 0.06),
        fin.LocalVolatility(36.0, lambda t, s: 0.3, 0.06),
    ],
)
def test_other_models(price, model):
    estimate = price(PUT, model, steps=6)
    assert covers(estimate, formulas.bermudan_put(36, 0.3, 0.06, 1, 40, 6), 2e-3)
    assert not covers(estimate, formulas.european(36, 0.3, 0.06, 0, 1, 40, -1), 0.1)


def test_a_call_without_dividends_is_european(price):
    estimate = price(fin.Bermudan(fin.European(40.0, 1.0), 6), MODEL)
    assert covers(estimate, formulas.european(36, 0.3, 0.06, 0, 1, 40, 1))


@pytest.mark.parametrize("reduce", [True, False])
def test_exercise_at_once(price, reduce):
    contract = fin.Bermudan(fin.European(80.0, 1.0, kind="put"), [0.0, 0.5])
    assert float(price(contract, MODEL, variance_reduction=reduce)) == pytest.approx(44.0)


def test_max_call_of_andersen_and_broadie(price):
    model = fin.BlackScholes([100.0, 100.0], 0.2, 0.05, 0.1)
    assert covers(price(fin.Bermudan(fin.Rainbow(100.0, 3.0), 9), model, n=2**16), 13.902, 0.01)


def test_a_basket_of_twins_is_one_asset(price):
    model = fin.BlackScholes([36.0, 36.0], 0.3, 0.06, correlation=1.0)
    estimate = price(fin.Bermudan(fin.Basket(40.0, 1.0, [0.5, 0.5], kind="put"), 6), model)
    assert covers(estimate, formulas.bermudan_put(36, 0.3, 0.06, 1, 40, 6), 3e-3)


def test_greeks(device):
    def exact(s=0.0, v=0.0, r=0.0, t=0.0):
        return formulas.bermudan_put(36 + s, 0.3 + v, 0.06 + r, 1, 40, 6, first=1 / 6 - t)

    found = fin.greeks(PUT, MODEL, n=2**15, seed=0, device=device)
    for name, key, h in [
        ("delta", "s", 0.1),
        ("vega", "v", 0.01),
        ("rho", "r", 0.005),
        ("theta", "t", 0.005),
    ]:
        slope = (exact(**{key: h}) - exact(**{key: -h})) / (2 * h)
        assert covers(found[name], slope, 5e-3 * abs(slope)), name
    assert covers(found["gamma"], (exact(0.3) - 2 * exact() + exact(-0.3)) / 0.09, 5e-4)
