"""`mlmf` as a user calls it."""

import math

import numpy as np
import pytest
import torch

import torchqmc as qmc
from tests.multilevel.problems import cube, doubling, exact, halving
from torchqmc import multilevel as ml

CHEAP = {"cost": doubling, "low_cost": lambda level: 2**level / 100}


def rough(level, x):
    return [3 + x[:, 0] + 0.5**k * x[:, 1] ** 2 for k in (level, level - 1)]


@pytest.mark.parametrize("family", [qmc.IID, qmc.Sobol])
@pytest.mark.parametrize("form", ["y", "q"])
def test_it_covers_the_limit_and_has_gradients(family, form, device):
    a = torch.tensor(1.0, dtype=torch.float64, device=device, requires_grad=True)
    high, low = (lambda k, x, f=f: [a * y for y in f(k, x)] for f in (halving, rough))
    estimate = ml.mlmf(high, low, cube(family, 0, device=device), atol=0.015, form=form, **CHEAP)
    assert abs(float(estimate) - exact("mean")) <= estimate.error <= 0.015
    assert float(torch.autograd.grad(estimate.value, a)[0]) == pytest.approx(float(estimate))
    table = estimate.table
    assert sum(table.evaluations + table.low_evaluations) == estimate.evaluations
    assert "low evaluations" in str(estimate)


def test_a_run_reaches_the_worked_allocation():
    """Dakota's three levels, at a target variance of 5e-5."""
    deviations, rho = np.sqrt([4, 0.5, 0.05]), np.array([0.99, 0.9, 0.8])

    def high(level, z):
        return deviations[level] * z[:, 0] + z[:, 2], z[:, 2]

    def first(level, z):
        return high(level, z) if level else deviations[0] * z[:, 0]

    def low(level, z):
        return rho[level] * z[:, 0] + math.sqrt(1 - rho[level] ** 2) * z[:, 1], 0 * z[:, 0]

    costs = {"cost": [1, 5, 20], "low_cost": [1 / 50, 5 / 30, 20 / 80]}
    sampler, atol = qmc.Gaussian(cube(qmc.IID, 0, 3)), 2.5758 * math.sqrt(5e-5)
    table = ml.mlmf(first, low, sampler, atol=atol, levels=3, pilot=1000, **costs).table
    shared = np.array(table.evaluations) - 1000
    extra = np.array(table.low_evaluations) - table.evaluations
    assert shared == pytest.approx([12417.3, 6066.6, 1320.4], rel=0.15)
    assert extra / shared == pytest.approx([48.624, 10.309, 10.926], rel=0.15)


def test_the_q_form_finds_the_best_gamma():
    kept = {}

    def low(level, x):  # its fine values are too large, which spoils the plain difference
        fine, coarse = rough(level, x)
        kept[level] = (torch.sub(*halving(level, x)), 1.5 * fine, coarse)
        return 1.5 * fine, coarse

    def correlation(form):
        options = {"atol": 9, "levels": 3, "form": form}
        return float(
            ml.mlmf(halving, low, cube(qmc.IID, 0), **options, **CHEAP).table.correlation[2]
        )

    plain, best = correlation("y"), correlation("q")
    h, u, w = kept[2]
    (_, hu, hw), (_, uu, uw), (_, _, ww) = torch.stack([h, u, w]).cov()
    gamma = (hw * uw - ww * hu) / (uu * hw - hu * uw)
    assert best == pytest.approx(float(torch.stack([h, gamma * u - w]).corrcoef()[0, 1]))
    assert abs(plain) < 0.5 < 0.9 < best


def test_it_is_cheaper_than_mlmc_and_drops_a_useless_control():
    sampler, options = cube(qmc.IID, 0), {"atol": 0.01, "levels": 3}
    plain = ml.mlmc(halving, sampler, cost=doubling, **options).table.total_cost
    assert ml.mlmf(halving, rough, sampler, **options, **CHEAP).table.total_cost < plain / 3
    for low, costs in (
        (lambda k, x: (0 * x[:, 0],) * 2, CHEAP),
        (rough, {"cost": doubling, "low_cost": doubling}),
    ):
        table = ml.mlmf(halving, low, sampler, **options, **costs).table
        assert table.low_evaluations == (128,) * 3
        assert table.total_cost < 1.1 * plain


@pytest.mark.parametrize("form", ["y", "q"])
def test_unbiased_with_the_predicted_variance(form):
    width = 200  # independent copies of the problem, as outputs
    high, low = (lambda k, x, f=f: f(k, x.unflatten(1, (2, width))) for f in (halving, rough))
    options = {"atol": 0.05, "levels": 2, "form": form, "pilot": 64, **CHEAP}
    runs = [ml.mlmf(high, low, cube(qmc.IID, seed, 2 * width), **options) for seed in range(4)]
    errors = torch.cat([run.value for run in runs]) - exact("mean", 1)
    predicted = torch.cat([run.table.standard_error for run in runs]).square().mean()
    assert abs(errors.mean()) < 4 * errors.std() / 800**0.5
    assert 0.8 < errors.square().mean() / predicted < 1.2
    plain = exact("variance", 0) / runs[0].table.evaluations[0]  # what no control would leave
    assert errors.square().mean() / plain < 0.8


def test_a_perfect_control_and_measured_costs():
    for costs in (CHEAP, {}):
        estimate = ml.mlmf(halving, halving, cube(qmc.IID, 0), atol=0.03, **costs)
        assert abs(float(estimate) - exact("mean")) <= 2 * estimate.error <= 0.06
        assert 0 < estimate.table.total_cost < math.inf


@pytest.mark.parametrize(
    ("options", "message"), [({"cost": doubling}, "both cost"), ({"form": "z"}, "'y', 'q'")]
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        ml.mlmf(halving, rough, cube(qmc.IID, 0), atol=0.1, **options)
