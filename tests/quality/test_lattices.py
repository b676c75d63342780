import itertools
import math

import pytest
import torch

import torchqmc as qmc
from torchqmc.construct import OrderWeights
from torchqmc.quality import discrepancy, worst_case_error


@pytest.mark.parametrize("n", [1, 2, 2**10, 2**22])
def test_closed_form_in_one_dimension(n):
    expected = math.pi / (math.sqrt(3) * n)
    assert worst_case_error(qmc.Lattice(1), n, 1.0) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"size": 101}, {"size": 90}, {"order": "linear"}])
def test_is_a_wrap_around_discrepancy_of_the_shifted_points(options):
    # 1 + w (1/3 + B2) is the wrap-around kernel: (1 + w/3) times Korobov's with w / (1 + w/3).
    sampler = qmc.Lattice(3, seed=0, dtype=torch.float64, **options)
    n, w = sampler.size or 64, torch.tensor([1.0, 0.5, 0.2], dtype=torch.float64)
    expected = discrepancy(sampler(n), "wrap-around", weights=w) / (1 + w / 3).prod().sqrt()
    found = worst_case_error(sampler, n, w / (1 + w / 3) / (2 * math.pi**2))
    assert found == pytest.approx(expected.item(), rel=1e-9)


def test_order_weights_sum_over_the_sets():
    sampler = qmc.Lattice(4, size=127, scramble=False, dtype=torch.float64)
    x, orders, product = sampler(127), [1.0, 0.3], torch.tensor([1.0, 0.5, 2.0, 0.25])
    terms = product.double() * 2 * math.pi**2 * (x * x - x + 1 / 6)
    sets = [u for k in (1, 2) for u in itertools.combinations(range(4), k)]
    expected = sum(orders[len(u) - 1] * terms[:, u].prod(1).mean() for u in sets).sqrt()
    found = worst_case_error(sampler, 127, OrderWeights(orders, product))
    assert found == pytest.approx(expected.item(), rel=1e-9)


def test_tells_a_good_korobov_rule_from_a_bad_one():
    good, bad = (qmc.Lattice(2, generating_vector=[1, a], size=101) for a in (12, 51))
    assert worst_case_error(good, 101, 1.0) < worst_case_error(bad, 101, 1.0) / 4


@pytest.mark.parametrize(
    ("sampler", "n", "error", "message"),
    [
        (qmc.Sobol(2), 8, TypeError, "must be a Lattice"),
        (qmc.Lattice(2), 1000, ValueError, "use 512"),
        (qmc.Lattice(2), 2**32, ValueError, "at most 2147483648"),
        (qmc.Lattice(2, size=101), 64, ValueError, "pass n=101"),
        (qmc.Lattice(2, size=64, order="linear"), 32, ValueError, "pass n=64"),
        (qmc.Lattice(2, size=64), 128, ValueError, "at most 64"),
    ],
)
def test_bad_input(sampler, n, error, message):
    with pytest.raises(error, match=message):
        worst_case_error(sampler, n, 1.0)
