"""Predicted variances against those seen. Each output is an independent run of the estimator."""

import math

import pytest
import torch

import torchqmc as qmc
from tests.multilevel.problems import copies, cube, doubling, exact, halving
from torchqmc import multilevel as ml

STATISTICS = pytest.mark.parametrize("statistic", ["mean", "variance", "std", 3, -1])


def many_runs(family, statistic, seeds, width, pilot):
    """The errors and predicted variances of `seeds * width` estimates of a fixed size."""

    def f(level, x):
        return halving(level, x.unflatten(1, (2, width)))

    options = {"atol": 99, "levels": 3, "cost": doubling, "statistic": statistic, "pilot": pilot}
    runs = [ml.mlmc(f, copies(family, seed, 2, width), **options) for seed in range(seeds)]
    errors = torch.cat([run.value for run in runs]) - exact(statistic, 2)
    return errors, torch.cat([run.table.standard_error for run in runs]) ** 2


def agree(errors, predicted):
    """Within four standard errors of a variance."""
    return abs(errors.square().mean() / predicted.mean() - 1) < 4 * math.sqrt(2 / len(errors))


@STATISTICS
@pytest.mark.parametrize("family", [qmc.IID, qmc.Lattice])
def test_predicted_variances_match_those_seen(family, statistic):
    errors, predicted = many_runs(family, statistic, 4, 400, 384)
    assert agree(errors, predicted)
    assert not agree(errors, 1.4 * predicted)


@pytest.mark.parametrize(("family", "pilot"), [(qmc.IID, 4), (qmc.Lattice, 24)])
def test_the_variance_is_unbiased_in_tiny_samples(family, pilot):
    errors, _ = many_runs(family, "variance", 4, 2500, pilot)
    limit = 4 * errors.std() / 100
    assert abs(errors.mean()) < limit
    assert exact("variance", 2) / pilot > 2 * limit  # what dividing by n would have lost


def test_the_variance_of_the_variance_is_the_textbook_formula():
    kept = []

    def f(level, x):
        kept.append(halving(level, x))
        return kept[-1]

    options = {"atol": 9, "levels": 2, "cost": doubling, "statistic": "variance", "pilot": 50}
    estimate, n = ml.mlmc(f, cube(qmc.IID, 0), **options), 50
    (q, _), (a, b) = ([y - y.mean() for y in pair] for pair in kept)

    def of_variance(x):
        return ((x**4).mean() - (n - 3) / (n - 1) * (x**2).mean() ** 2) / n

    cross = ((a * a * b * b).mean() - (a * a).mean() * (b * b).mean()) / n
    cross += 2 * (a * b).mean() ** 2 / (n * (n - 1))
    expected = of_variance(q) + of_variance(a) + of_variance(b) - 2 * cross
    assert float(estimate) == pytest.approx(float(q.var() + a.var() - b.var()), rel=1e-12)
    assert float(estimate.table.standard_error**2) == pytest.approx(float(expected), rel=1e-12)


@pytest.mark.parametrize("family", [qmc.IID, qmc.Sobol])
def test_a_large_offset_cancels_nothing(family):
    def variance(offset):
        def f(level, x):
            return [y + offset for y in halving(level, x)]

        options = {"atol": 0.01, "levels": 3, "cost": doubling, "statistic": "variance"}
        return float(ml.mlmc(f, cube(family, 0), **options))

    assert variance(1e8) == pytest.approx(variance(0), abs=1e-7)


def test_each_statistic_has_its_own_allocation():
    def f(level, x):  # level 1 is small, but moves with level 0 and so changes the variance most
        return x[:, 0] + level * (x[:, 1] - 0.5) / 10, x[:, 0]

    def share(statistic):
        options = {"atol": 2e-3, "levels": 2, "cost": [1, 1], "statistic": statistic}
        first, second = ml.mlmc(f, cube(qmc.IID, 0), **options).table.evaluations
        return second / first

    assert share("mean") == pytest.approx(0.1, rel=0.15)
    assert share("variance") == pytest.approx(math.sqrt(0.04 / 144 * 180), rel=0.15)


def test_a_negative_variance_is_reported_and_has_no_root():
    def f(level, x):  # the limit is a constant, so the sum is as often below 0 as above
        return x * (level == 0), x

    options = {"atol": 1, "levels": 2, "cost": doubling}
    variance = ml.mlmc(f, cube(qmc.IID, 0, 40), statistic="variance", **options)
    std = ml.mlmc(f, cube(qmc.IID, 0, 40), statistic="std", **options)
    assert "less than 0" in str(variance)
    torch.testing.assert_close(std.value, variance.value.clamp(min=0).sqrt())
    assert (std.value <= std.error).sum() >= 38


def test_coverage_needs_the_bias():
    def covered(**options):
        runs = [
            ml.mlmc(halving, cube(qmc.IID, seed), atol=0.06, cost=doubling, **options)
            for seed in range(40)
        ]
        return sum(abs(float(run) - exact("mean")) <= run.error for run in runs)

    assert covered() >= 38
    assert covered(levels=3) < 10
