import itertools
import math

import numpy as np
import pytest
import torch

import torchqmc as qmc
from torchqmc.construct import OrderWeights, korobov, lattice

WEIGHTS = {
    "decaying": [1.0, 0.25, 0.1, 0.06, 0.04],
    "equal": 0.2,
    "tiny": 1e-4,
    "orders": OrderWeights([1.0, 0.5, 0.1]),
    "both": OrderWeights([0.0, 2.0, 6.0, 24.0, 120.0, 720.0], [0.5, 0.2, 0.1, 0.1, 0.05]),
}


def set_weight(weights, subset):
    orders, product = [1.0] * 9, weights
    if isinstance(weights, OrderWeights):
        orders, product = [*weights.orders, *[0.0] * 9], weights.product
    return orders[len(subset) - 1] * np.broadcast_to(product, 5)[list(subset)].prod()


def last_terms(vector, n, weights):
    """The part of the squared error from the sets of coordinates that hold the last one."""
    x = np.outer(vector, np.arange(n)) % n / n
    kernel, last = 2 * np.pi**2 * (x * x - x + 1 / 6), len(vector) - 1
    sets = [[*u, last] for k in range(last + 1) for u in itertools.combinations(range(last), k)]
    return sum(set_weight(weights, u) * kernel[u].prod(0).mean() for u in sets[1:])


def squared_error(vector, n, weights):
    sampler = qmc.Lattice(len(vector), generating_vector=vector, size=n, scramble=False)
    return qmc.quality.worst_case_error(sampler, n, weights) ** 2


def units(n):
    return [z for z in range(1, max(n // 2, 1) + 1) if math.gcd(z, n) == 1]


def first_best(candidates, errors):
    return candidates[np.argmax(np.array(errors) <= min(errors) + 1e-9 * abs(min(errors)))]


@pytest.mark.parametrize("name", WEIGHTS)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 6, 8, 17, 45, 64, 81, 98, 101, 120, 128, 210])
def test_equals_the_naive_search(n, name):
    expected = [1]
    for _ in range(4):
        errors = [last_terms([*expected, z], n, WEIGHTS[name]) for z in units(n)]
        expected.append(first_best(units(n), errors))
    assert lattice(5, n, weights=WEIGHTS[name]).tolist() == expected


@pytest.mark.parametrize("name", ["decaying", "orders"])
def test_embedded_equals_the_naive_search(name):
    def first(weights, dim):
        return weights[:dim] if isinstance(weights, list) else weights

    expected = [1]
    for dim in range(2, 6):
        errors = np.array(
            [
                [squared_error([*expected, z], 2**m, first(WEIGHTS[name], dim)) for m in range(7)]
                for z in units(64)
            ]
        )
        expected.append(first_best(units(64), (errors / errors.min(0)).sum(1)))
    assert lattice(5, 64, weights=WEIGHTS[name], embedded=True).tolist() == expected


def test_embedded_is_good_at_every_size_and_plain_is_not():
    def worst_ratio(vector):
        ratios = (
            squared_error(vector, 2**m, None) / squared_error(lattice(8, 2**m), 2**m, None)
            for m in range(5, 15)
        )
        return math.sqrt(max(ratios))

    assert worst_ratio(lattice(8, 2**14, embedded=True)) < 1.5 < worst_ratio(lattice(8, 2**14))


PINNED = {
    100: [1, 39, 47, 29, 37, 9],
    1000: [1, 297, 457, 67, 221, 361],
    1021: [1, 374, 154, 420, 197, 284],
    4096: [1, 1557, 1741, 1449, 1873, 269],
    30030: [1, 9109, 12587, 3827, 7897, 14699],
    100003: [1, 38763, 35978, 13788, 29694, 10395],
}


@pytest.mark.parametrize("n", PINNED)
def test_vectors_behind_a_seeds_points_never_change(n):
    assert lattice(6, n).tolist() == PINNED[n]
    assert lattice(3, n).tolist() == PINNED[n][:3]


@pytest.mark.parametrize("n", [1000, 1021, 1024, 30030, 65521, 2**16])
def test_rounding_in_the_fft_changes_nothing(n, monkeypatch):
    expected, noise = lattice(6, n), np.random.default_rng(0)

    def shaken(transform):
        def run(*args):
            values = transform(*args)
            return values + 1e-14 * values.std() * noise.normal(size=values.shape)

        return run

    monkeypatch.setattr(np.fft, "irfft", shaken(np.fft.irfft))
    monkeypatch.setattr(np.fft, "irfftn", shaken(np.fft.irfftn))
    assert torch.equal(lattice(6, n), expected)


@pytest.mark.parametrize(
    "options", [{"size": 1024}, {"size": 1024, "embedded": True}, {"size": 1000}]
)
def test_large_weights_do_not_drown_the_choice(options):
    assert (lattice(80, weights=1.0, **options)[40:] != 1).any()


def test_weights_in_any_container():
    expected = lattice(3, 127, weights=0.5)
    for weights in ([0.5] * 3, np.full(3, 0.5), torch.full((3,), 0.5, requires_grad=True)):
        assert torch.equal(lattice(3, 127, weights=weights), expected)
    assert torch.equal(lattice(3, 127, weights=OrderWeights([0.5, 0.25, 0.125])), expected)


def test_results_are_on_the_cpu_under_any_default_device():
    with torch.device("meta"):
        results = lattice(3, 100), korobov(3, 101), qmc.construct.polynomial_lattice(3, 4)
    assert all(result.is_cpu and result.dtype == torch.int64 for result in results)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: lattice(0, 8), ValueError, "dim must be at least 1"),
        (lambda: lattice(2, 2.5), ValueError, "whole number"),
        (lambda: lattice(2, 2**40), ValueError, "at most 268435456"),
        (lambda: lattice(2, 101, embedded=True), ValueError, "try 128"),
        (lambda: lattice(3, 8, weights=[1, 1]), ValueError, "one number or 3 numbers"),
        (lambda: lattice(2, 8, weights=[1, -1]), ValueError, "at least 0, got -1"),
        (lambda: lattice(2, 8, weights=math.nan), ValueError, "finite"),
        (lambda: lattice(2, 8, weights="1"), TypeError, "sequence of numbers"),
        (lambda: lattice(2, 8, weights=lambda j: j), TypeError, "sequence of numbers"),
        (lambda: lattice(999, 8, weights=1), ValueError, "smaller or decaying"),
        (lambda: OrderWeights([0, 0]), ValueError, "not all zero"),
        (lambda: korobov(3, 100, multiplier=15), ValueError, "share the factor 5"),
        (lambda: korobov(3, 101, multiplier=101), ValueError, "at most 100"),
        (lambda: korobov(3, 101, multiplier=12, weights=1), ValueError, "drop"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_korobov_powers_are_exact():
    assert korobov(4, 1021, multiplier=90).tolist() == [1, 90, 953, 6]
    size = 2**61 - 1
    assert korobov(3, size, multiplier=2**40)[2] == 2**80 % size


@pytest.mark.parametrize("name", ["decaying", "equal", "orders"])
@pytest.mark.parametrize("n", [2, 64, 100, 101])
def test_korobov_search_is_exhaustive(n, name):
    vectors = [korobov(5, n, multiplier=a).tolist() for a in units(n)]
    errors = [squared_error(vector, n, WEIGHTS[name]) for vector in vectors]
    assert korobov(5, n, weights=WEIGHTS[name]).tolist() == first_best(vectors, errors)


def test_korobov_sample_of_candidates_beats_most_multipliers():
    errors = [squared_error(korobov(4, 1021, multiplier=a), 1021, None) for a in range(1, 511)]
    assert squared_error(korobov(4, 1021, candidates=32), 1021, None) < np.quantile(errors, 0.2)
