"""`mlmc` as a user calls it."""

import math
import pickle

import numpy as np
import pytest
import torch

import torchqmc as qmc
from tests.multilevel.problems import approximation, cube, doubling, exact, halving
from torchqmc import multilevel as ml

FAMILIES = pytest.mark.parametrize("family", [qmc.IID, qmc.Sobol])


def solve(f=halving, sampler=None, **options):
    sampler = cube(qmc.Sobol, 0) if sampler is None else sampler
    return ml.mlmc(f, sampler, **{"atol": 0.01, "cost": doubling} | options)


@FAMILIES
@pytest.mark.parametrize("statistic", ["mean", "variance", "std", 2, -0.5])
def test_levels_are_added_until_the_error_covers_the_limit(family, statistic, device, dtype):
    sampler = cube(family, 0, dtype=dtype, device=device)
    estimate = solve(sampler=sampler, statistic=statistic, atol=0.02)
    assert estimate.converged
    assert estimate.value.device == device
    assert abs(float(estimate) - exact(statistic)) <= estimate.error <= 0.02
    assert float(estimate.history[-1].value) == pytest.approx(float(estimate), rel=1e-6)


def test_the_table_recovers_the_rates_and_the_bias():
    estimate = solve(atol=1e-3)
    table, finest = estimate.table, estimate.table.levels[-1]
    assert (table.alpha, table.beta, table.gamma) == pytest.approx((1, 2, 1), abs=0.03)
    assert 1 <= table.bias / 0.5 ** (finest + 1) < 1.3
    assert sum(table.evaluations) == estimate.evaluations
    assert table.total_cost == np.dot(table.evaluations, table.cost)
    assert float(table.mean.sum()) == pytest.approx(float(estimate))
    assert "beta 2.0" in repr(pickle.loads(pickle.dumps(estimate)))


def test_independent_points_follow_the_closed_form():
    table = solve(sampler=cube(qmc.IID, 0), levels=4, atol=0.005).table
    variances = np.array([exact("variance", 0), 1 / 48, 1 / 192, 1 / 768])
    costs, target = 2.0 ** np.arange(4), (0.005 / 2.576) ** 2
    best = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / target
    assert table.evaluations == pytest.approx(best, rel=0.1)


def test_every_way_to_describe_the_levels_agrees():
    def with_first(first):
        return lambda level, x: halving(level, x) if level else first(approximation(0, x))

    expected, sampler = float(solve(levels=3)), cube(qmc.Sobol, 0)
    for options in (
        {"levels": [0, 1, 2], "cost": [1, 2, 4]},
        {"levels": torch.arange(3), "cost": torch.tensor([1, 2, 4, 8])},
        {"levels": range(3), "cost": {0: 1, 1: 2, 2: 4}, "sampler": [sampler] * 3},
        {"sampler": lambda level: sampler},
        {"f": with_first(lambda y: y)},
        {"f": with_first(lambda y: (y, None))},
        {"f": with_first(lambda y: (y, 0))},
        {"f": with_first(lambda y: [y, y * math.nan])},
        {"chunk_size": 100},
    ):
        assert float(solve(**{"levels": 3} | options)) == pytest.approx(expected, rel=1e-13)
    assert sampler.position == 0


@pytest.mark.parametrize("levels", [[2, 3, 4], [4]])
def test_fixed_levels_estimate_the_finest(levels):
    estimate = solve(levels=levels, atol=1e-3)
    assert estimate.table.levels == tuple(levels)
    assert abs(float(estimate) - exact("mean", 4)) <= estimate.error <= 1e-3
    assert ("leaves out" in str(estimate)) == (len(levels) > 1)


def test_levels_with_one_seed_get_different_points():
    seen = {}
    solve(lambda level, x: halving(level, seen.setdefault(level, x)), levels=2, atol=1)
    assert not torch.isin(seen[0], seen[1]).any()


@pytest.mark.parametrize(
    "sampler",
    [
        cube(qmc.Lattice, 0, replications=8),
        cube(qmc.Halton, 0),
        qmc.LatinHypercube(2, 50, seed=0),
        qmc.Antithetic(cube(qmc.IID, 0)),
        lambda level: cube(qmc.IID if level > 1 else qmc.Sobol, 0),
    ],
)
def test_other_samplers(sampler):
    estimate = solve(sampler=sampler)
    assert abs(float(estimate) - exact("mean")) <= estimate.error <= 0.01


def test_measured_costs_follow_the_clock(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])

    def f(level, x):
        clock[0] += len(x) * 4**level * 1e-9
        return halving(level, x)

    estimate = solve(f, cost=None)
    assert estimate.table.gamma == pytest.approx(2)
    assert float(estimate) == float(solve(cost=lambda level: 4**level))


def test_several_outputs_each_meet_their_tolerance():
    scale = torch.tensor([[1.0, -10, 100]], dtype=torch.float64)
    estimate = solve(
        lambda level, x: [y[:, None, None] * scale for y in halving(level, x)], atol=0, rtol=1e-3
    )
    assert ((estimate.value - exact("mean") * scale).abs() <= estimate.error).all()
    assert (estimate.error <= 1e-3 * estimate.value.abs()).all()
    assert estimate.table.mean.shape[1:] == (1, 3)
    assert "first of 3 outputs" in str(estimate)


@FAMILIES
@pytest.mark.parametrize(("statistic", "power"), [("mean", 1), ("variance", 2), ("std", 1), (2, 1)])
def test_gradients(family, statistic, power):
    a = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    estimate = solve(
        lambda level, x: [a * y for y in halving(level, x)],
        cube(family, 0),
        statistic=statistic,
        atol=0.05,
    )
    (gradient,) = torch.autograd.grad(estimate.value, a)
    assert float(gradient) == pytest.approx(power * float(estimate), rel=2e-3)


def test_torch_func_is_right_or_refused():
    def value(a, statistic):
        return solve(lambda k, x: [a * y for y in halving(k, x)], statistic=statistic).value

    one = torch.tensor(1.0, dtype=torch.float64)
    assert float(torch.func.grad(value)(one, "mean")) == pytest.approx(float(solve()))
    with pytest.raises(RuntimeError, match="backward"):
        torch.func.grad(value)(one, "std")


def test_refine_and_an_interrupt_repeat_no_point():
    seen, stop = [], [4]

    def f(level, x):
        if level in stop:
            stop.clear()
            raise KeyboardInterrupt
        seen.append(x)
        return halving(level, x)

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(f)
    assert caught.value.estimate.table.levels == (0, 1, 2, 3)
    assert float(caught.value.estimate.refine()) == float(solve())
    finer = caught.value.estimate.refine(atol=1e-3)
    assert abs(float(finer) - exact("mean")) <= finer.error <= 1e-3
    assert len(torch.cat(seen)) == len(torch.cat(seen).unique(dim=0)) == finer.evaluations
    with pytest.raises(ValueError, match="give atol"):
        finer.refine(n=10**6)


@FAMILIES
def test_levels_of_zero_variance(family):
    shifted = solve(
        lambda k, x: (0 * x[:, 0] + 1 + 0.5**k, 0 * x[:, 0] + 1 + 2 * 0.5**k), cube(family, 0)
    )
    assert abs(float(shifted) - 1) <= shifted.error <= 0.01
    same = solve(lambda k, x: (x[:, 0], x[:, 0]), cube(family, 0))
    assert same.table.levels == (0, 1, 2)
    assert max(same.table.evaluations[1:]) <= 256
    constant = solve(lambda k, x: (x[:, 0] * 0 + 3,) * 2, cube(family, 0), statistic="std")
    assert (float(constant), float(constant.error)) == (0, 0)


@FAMILIES
def test_an_unseen_event_is_not_converged_at_zero(family):
    with pytest.warns(qmc.ConvergenceWarning, match="max_evaluations"):
        estimate = solve(
            lambda k, x: (x[:, 0] < 1e-9,) * 2,
            cube(family, 0),
            atol=0,
            rtol=0.1,
            max_evaluations=10**5,
        )
    assert estimate.error > 1e-9
    assert estimate.evaluations <= 10**5


def test_replications_of_a_step_that_tie_by_accident():
    def f(level, x):  # every set of 8 to 256 points has the mean 1/2, nearly always
        return x[:, 0] < 0.5005 + 0.5**level / 2000, x[:, 0] < 0.5005 + 0.5**level / 1000

    for seed in range(5):
        estimate = solve(f, cube(qmc.Sobol, seed))
        assert abs(float(estimate) - 0.5005) <= estimate.error <= 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_levels": 3}, "max_levels=3"),
        ({"cost": [1, 2, 4, 8]}, "cost has only 4"),
        ({"f": lambda k, x: (x[:, 0] + k, x[:, 0] + k - 1)}, "do not shrink"),
        ({"sampler": lambda k: cube(qmc.IID, 0, dim=2 * 24**k), "pilot": 16}, "dimensions"),
        ({"sampler": qmc.Sobol(2, seed=0), "atol": 1e-9}, "float64"),
    ],
)
def test_an_unreachable_tolerance_warns_with_the_way_out(options, message):
    with pytest.warns(qmc.ConvergenceWarning, match=message):
        estimate = solve(**options)
    assert not estimate.converged
    assert abs(float(estimate) - exact("mean")) <= estimate.error


def test_a_slow_rate_is_believed_and_a_known_one_is_used():
    def f(level, x):
        return x[:, 0] + 2 ** (-0.3 * level), x[:, 0] + 2 ** (-0.3 * (level - 1))

    estimate = solve(f, atol=0.05, cost=lambda level: 1)
    assert abs(float(estimate) - 0.5) <= estimate.error
    known = solve(alpha=1).table
    assert float(known.bias) == pytest.approx(0.5 ** len(known.levels), rel=0.03)


def test_levels_that_do_not_telescope_are_reported():
    with pytest.warns(UserWarning, match="coarse on level 3 .* fine on level 0"):
        solve(levels=[0, 3], atol=1e-3)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"atol": None}, TypeError, "tolerance"),
        ({"atol": -1}, ValueError, "atol"),
        ({"statistic": "median"}, ValueError, "'std'"),
        ({"levels": 0}, ValueError, "at least 1"),
        ({"levels": [0, 0]}, ValueError, "each once"),
        ({"levels": 3, "max_levels": 4}, ValueError, "not both"),
        ({"cost": [1, 2]}, ValueError, "levels=2"),
        ({"cost": 2}, TypeError, "function of the level"),
        ({"cost": lambda level: level}, ValueError, "cost of level 0"),
        ({"sampler": qmc.Sobol}, TypeError, "lambda level"),
        ({"sampler": lambda level: 2}, TypeError, "sampler of level 0"),
        ({"sampler": qmc.Sobol(2, scramble=False)}, ValueError, "randomised"),
        ({"sampler": qmc.Sobol(2, replications=1, seed=0)}, ValueError, "at least 2"),
        ({"sampler": qmc.Antithetic(qmc.IID(2, seed=0)), "statistic": 1}, ValueError, "pairs"),
        ({"f": approximation}, TypeError, r"f\(1, x\) must return"),
        ({"f": lambda k, x: (x[:, 0], x[:, :1])}, ValueError, "same shape"),
        ({"f": lambda k, x: (x[:, : k + 1],) * 2}, ValueError, "same shape"),
        ({"f": lambda k, x: (x[:, 0], (x[:, 0] - 0.5).log())}, ValueError, "nan at index"),
    ],
)
def test_bad_input(options, kind, message):
    with pytest.raises(kind, match=message):
        solve(**options)
