"""The worked allocations, and the optimisers against brute force."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from tests.multilevel.problems import CORRELATIONS, COSTS
from torchqmc import multilevel as ml
from torchqmc.multilevel import _fidelities as fidelities
from torchqmc.multilevel._allocation import doublings, optimal_counts


def variance(correlations, counts):
    """Of the estimator with the best weights, for a truth of variance 1."""
    used = sorted((m, rho) for m, rho in zip(counts, correlations, strict=True) if m)
    gains = [(1 / a - 1 / b) * rho**2 for (a, _), (b, rho) in itertools.pairwise(used)]
    return 1 / used[0][0] - sum(gains)


def test_the_worked_multifidelity_example():
    counts = ml.mfmc_allocation(CORRELATIONS, COSTS, 40, rounded=False)
    assert counts == pytest.approx([7.360, 461.01, 9589.3], rel=5e-5)
    assert 40 * variance(CORRELATIONS, counts) == pytest.approx(0.01559, abs=5e-6)
    assert ml.mfmc_allocation(CORRELATIONS, COSTS, 40) == [7, 461, 9589]
    tensors = (torch.tensor(x, dtype=torch.float64) for x in (CORRELATIONS[1:], COSTS))
    assert ml.mfmc_allocation(*tensors, 40) == [7, 461, 9589]


def test_the_worked_example_with_a_control_on_each_level():
    """The two blocks of each level, with their weights fixed, get the counts of the formula."""
    levels = zip([4, 0.5, 0.05], [1, 5, 20], [50, 30, 80], [0.99, 0.9, 0.8], strict=True)
    variances, costs = [], []
    for of_high, cost, saving, rho in levels:
        prices = np.array([cost, cost / saving])
        sizes = fidelities.proportions(np.array([1, rho**2]), prices)
        share = fidelities.block_weights(sizes)[1, 1]
        variances += [of_high * (1 - share * (2 - share) * rho**2), of_high * (share * rho) ** 2]
        costs += list(fidelities.block_costs(prices))
    counts = optimal_counts(np.c_[variances], np.c_[costs], np.array([5e-5]), np.array(2.0))[:, 0]
    assert counts[::2] == pytest.approx([12417.3, 6066.6, 1320.4], abs=0.05)
    assert counts[1::2] / counts[::2] == pytest.approx([48.624, 10.309, 10.926], abs=5e-4)


def test_selection_is_the_best_of_all_valid_subsets():
    rng = np.random.default_rng(0)
    for _ in range(40):
        rho = np.r_[1, (1 - rng.random(4) ** 3) * rng.choice([-1, 1], 4)]
        costs = np.r_[1, 10 ** rng.uniform(-4, 0.3, 4)]
        best = 1e-9
        for size in range(1, 5):
            for subset in itertools.combinations(
                sorted(range(1, 5), key=lambda k: -(rho[k] ** 2)), size
            ):
                chosen = [0, *subset]
                r = np.sqrt(-np.diff(rho[chosen] ** 2, append=0) / costs[chosen])
                if (np.diff(r) > 0).all():
                    best = min(best, variance(rho[chosen], r * 1e9 / (r @ costs[chosen])))
        counts = ml.mfmc_allocation(rho, costs, 1e9, rounded=False)
        assert variance(rho, counts) == pytest.approx(best, rel=1e-7, abs=0)
        order = [0, *rng.permutation(4) + 1]
        shuffled = ml.mfmc_allocation(rho[order], costs[order], 1e9, rounded=False)
        assert shuffled == [counts[k] for k in order]


@pytest.mark.parametrize("budget", [1, 1.04, 1.5, 3, 40, 1e7])
def test_degenerate_correlations_and_tiny_budgets(budget):
    for rho in itertools.product([0, 0.9, 1, -1], repeat=2):
        counts = ml.mfmc_allocation(rho, COSTS, budget)
        assert np.dot(counts, COSTS) <= budget
        assert all(n == 0 or n >= counts[0] >= 1 for n in counts)
        assert all(n == 0 for n, r in zip(counts[1:], rho, strict=True) if r == 0)
    assert ml.mfmc_allocation([1, 0, 0], COSTS, budget) == [math.floor(budget), 0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 0.9], [1, 0.1], 0.5), "at least 1"),
        (([1, 1.2], [1, 0.1], 9), r"correlations\[1\]"),
        (([1, math.nan], [1, 0.1], 9), "finite"),
        (([0.9, 0.8], [1, 0.1], 9), "truth's 1"),
        (([1, 0.9], [1, 0], 9), r"costs\[1\]"),
        (([], [], 9), "an entry"),
    ],
)
def test_bad_allocations(arguments, message):
    with pytest.raises(ValueError, match=message):
        ml.mfmc_allocation(*arguments)


def test_the_numerical_optimum_with_bounds_and_second_order_terms():
    v, excess = np.array([4, 0.3, 0.01, 0.0]), np.array([90, 20, 0.01, 0.0])
    costs, least = np.array([1.0, 6, 50, 99]), np.array([4.0, 4, 30, 4])

    def total(n):
        return (v / n + excess / (n * (n - 1))).sum()

    ours = optimal_counts(np.c_[v], np.c_[costs], np.array([0.05]), np.c_[least], np.c_[excess])[
        :, 0
    ]
    limit = {"type": "ineq", "fun": lambda n: 1 - total(n) / 0.05}
    bounds, options = [(n, None) for n in least], {"ftol": 1e-12, "maxiter": 500}
    best = minimize(
        lambda n: n @ costs / 1e3, least * 20, bounds=bounds, constraints=limit, options=options
    )
    assert total(ours) == pytest.approx(0.05)
    assert ours == pytest.approx(best.x, rel=1e-3)


def test_doubling_goes_to_the_cheaper_of_two_equal_terms():
    noise, rates = np.ones((3, 1)) * [[1], [1], [0]], np.full(3, 2.0)
    assert doublings(noise, np.array([1.0, 100, 1]), rates, np.array([1.1])) == [2, 0, 0]
