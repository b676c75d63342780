"""Every published price in the shared reference file, with default settings."""

import json

import pytest

from torchqmc import finance as fin

CASES = 49


def model_of(case):
    p = case["params"]
    if case["model"] == "heston":
        return fin.Heston(
            p["S0"], p["v0"], p["kappa"], p["theta"], p["xi"], p["rho"], p["r"], p["q"]
        )
    spot = [p["S0"]] * p["n_assets"] if "n_assets" in p else p["S0"]
    return fin.BlackScholes(spot, p["sigma"], p["r"], p["q"], p.get("rho"))


def contract_of(case):
    p, (product, _, variant) = case["params"], case["product"].partition("_")
    strike, maturity, kind = p.get("K"), p["T"], p.get("type", "call")
    if product == "asian":
        first, count = p["first_fixing"], p["n_fixings"]
        dates = [first + j * (maturity - first) / (count - 1) for j in range(count)]
        return fin.Asian(strike, maturity, dates, average=variant, kind=kind)
    dates = p.get("n_monitoring")
    if product == "barrier":
        terms = {"knock": p["barrier_type"].replace("_", "-"), "rebate": p["rebate"]}
        return fin.Barrier(strike, maturity, p["barrier"], dates=dates, kind=kind, **terms)
    if product == "lookback":
        return fin.Lookback(maturity, strike=strike, dates=dates, extremum=p["extremum"], kind=kind)
    if product in ("basket", "spread"):
        return fin.Basket(strike, maturity, p.get("weights", [1, -1]), kind=kind)
    if product == "rainbow":
        return fin.Rainbow(strike, maturity, on=p["on"], kind=kind)
    if variant == "max_call":
        return fin.Bermudan(fin.Rainbow(strike, maturity), p["n_exercise"])
    european = fin.European(strike, maturity, kind=kind)
    if product == "bermudan":
        return fin.Bermudan(european, p["exercise_dates_per_year"] * maturity)
    return european


def interval_of(case, error):
    """Where the price must lie."""
    if case["product"] == "bermudan_max_call":
        return case["interval95"][0] * 0.995, case["interval95"][1] * 1.005
    target = case.get("quadrature") or case["computed"] or case["value"]
    if case["product"] == "bermudan_put":
        slack = 0.02
    elif case["model"] == "heston":
        slack = 0.03
    elif case["computed"] or "quadrature" in case:
        rounding = 0.5 * 10.0 ** -len(repr(target).split(".")[1])
        slack = error + rounding + 3 * (case["computed_stderr"] or 0)
    else:
        slack = error + case["tolerance"]
    return target - slack, target + slack


@pytest.mark.parametrize("number", range(CASES))
def test_published_price(number, shared, device):
    cases = json.loads((shared / "options.json").read_text())
    assert len(cases) == CASES
    case = cases[number]
    estimate = fin.price(contract_of(case), model_of(case), seed=0, device=device)
    low, high = interval_of(case, float(estimate.error))
    assert estimate.converged
    assert low <= float(estimate) <= high
