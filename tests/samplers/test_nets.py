"""`DigitalNet`, `Faure` and `Niederreiter`: exact net properties, and the laws of the scrambles."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import torch

import torchqmc as qmc
from torchqmc.construct._niederreiter import irreducibles

EXACT = {"scramble": False, "dtype": torch.float64}
SCRAMBLES = [False, "shift", "linear", "owen"]


def is_net(x, base, t=0):
    """Whether every elementary box of volume `base ** (t - m)` holds `base ** t` points."""
    m = round(math.log(len(x), base))
    for powers in itertools.product(range(m - t + 1), repeat=x.shape[1]):
        if sum(powers) == m - t:
            cells = (x.cpu() * base ** torch.tensor(powers) + 1e-10).long()
            if len(x) // base**t != (cells.unique(dim=0, return_counts=True)[1] == base**t).sum():
                return False
    return True


@pytest.mark.parametrize("base", [2, 3, 7, 65521])
def test_points_are_the_matrices_times_the_digits(base):
    matrices = np.random.default_rng(0).integers(base, size=(2, 4, 3))
    net = qmc.DigitalNet(matrices, base=base, **EXACT)
    assert (net.base, net.capacity) == (base, base**3)
    assert np.array_equal(net.generating_matrices, matrices)
    for i in (0, 1, base + 1, base**3 - 1):
        digits = matrices @ [i // base**c % base for c in range(3)] % base
        exact = [
            sum(Fraction(d, base ** (r + 1)) for r, d in enumerate(x)) for x in digits.tolist()
        ]
        assert net.at([i])[0].tolist() == pytest.approx(exact, abs=2**-53, rel=0)


@pytest.mark.parametrize("scramble", SCRAMBLES)
def test_sobol_matrices_give_sobol_points(scramble):
    options = {"scramble": scramble, "order": "gray", "interlace": 2, "seed": 1}
    net = qmc.DigitalNet(qmc.Sobol(4).generating_matrices, **options)
    assert torch.equal(net.points(50, 2**40), qmc.Sobol(2, **options).points(50, 2**40))


@pytest.mark.parametrize("scramble", SCRAMBLES)
@pytest.mark.parametrize(("dim", "base", "m"), [(2, 2, 6), (3, 3, 4), (4, 5, 3)])
def test_faure_blocks_have_t_zero(dim, base, m, scramble, device):
    for order in ("natural", "gray"):
        faure = qmc.Faure(dim, scramble=scramble, order=order, seed=0, device=device).double()
        assert faure.base == base
        assert is_net(faure.points(base**m), base)
        assert is_net(faure.points(base**m, 1000 * base**m), base)
        assert not is_net(faure.points(base**m, base + 1), base)


def test_gray_order_permutes_each_block_one_digit_at_a_time():
    gray = [sum((i // 3**c - i // 3 ** (c + 1)) % 3 * 3**c for c in range(4)) for i in range(81)]
    assert torch.equal(qmc.Faure(3, order="gray", seed=0)(81), qmc.Faure(3, seed=0).at(gray))


def test_irreducible_polynomials():
    binary = [int("".join(map(str, p)), 2) for group in irreducibles(9, 2) for p in group]
    assert binary == [2, 3, 7, 11, 13, 19, 25, 31, 37]
    # Gauss's count of each degree.
    assert [len(group) for group in irreducibles(226, 2)] == [2, 1, 2, 3, 6, 9, 18, 30, 56, 99]
    assert [len(group) for group in irreducibles(196, 3)] == [3, 3, 8, 18, 48, 116]


@pytest.mark.parametrize(("dim", "base", "m", "t"), [(3, 2, 8, 1), (4, 2, 8, 3), (4, 3, 5, 1)])
def test_niederreiter_meets_its_bound(dim, base, m, t):
    x = qmc.Niederreiter(dim, base=base, seed=0, dtype=torch.float64).points(base**m, base**m)
    assert is_net(x, base, t)
    assert not is_net(x, base, 0)


def test_niederreiter_rows_are_laurent_series():
    # Times (z^2 + z + 1)^(q + 1), row 2q + k must be z^(1 - k), up to the cut at 52 digits.
    power = np.array([1])
    for row, digits in enumerate(qmc.Niederreiter(3).generating_matrices[2].numpy()):
        power = np.convolve(power, [1, 1, 1]) % 2 if row % 2 == 0 else power
        assert np.flatnonzero(np.convolve(power, digits)[:52] % 2).tolist() == [row]


def test_niederreiter_below_its_base_is_faure_in_another_order():
    faure = qmc.Faure(5).generating_matrices
    assert torch.equal(qmc.Niederreiter(5, base=5).generating_matrices, faure[[0, 4, 3, 2, 1]])


def test_nested_scrambling_is_not_linear_and_has_owens_variance():
    def means(scramble):
        x = qmc.Faure(1, base=3, scramble=scramble, replications=4000, seed=0).double()(27)[..., 0]
        return x, x.mean(1).var().item() * 12 * 27**3  # 1 for independent points, one in each cell

    (nested, ratio), (linear, _), (_, shifted) = map(means, ("owen", "linear", "shift"))
    assert ratio == pytest.approx(1, abs=0.1)  # 4.5 standard errors
    assert shifted > 20

    def is_affine(x):
        return ((x[:, :3] * 3**5).long().sum(1) % 3 == 0).double().mean()

    assert is_affine(linear) == 1
    assert is_affine(nested) == pytest.approx(1 / 3, abs=0.04)


def slope(sampler, exponents):
    """Of the root-mean-square error for the integral 1 of the product of `x exp(x)`."""
    sizes = [sampler.base**m for m in exponents]
    x = sampler.points(sizes[-1])
    values = (x * x.exp()).prod(-1)
    errors = [(values[:, :n].mean(1) - 1).square().mean().sqrt().item() for n in sizes]
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


@pytest.mark.parametrize(("base", "exponents"), [(2, range(4, 12)), (3, range(2, 8))])
def test_order_two_converges_as_n_to_the_minus_two_and_a_half(base, exponents):
    family = qmc.Sobol if base == 2 else lambda dim, **rest: qmc.Faure(dim, base=base, **rest)
    options = {"scramble": "owen", "replications": 48, "seed": 0, "dtype": torch.float64}
    assert slope(family(1, interlace=2, **options), exponents) == pytest.approx(-2.5, abs=0.15)
    assert slope(family(1, **options), exponents) == pytest.approx(-1.5, abs=0.15)


def test_interlacing_takes_digits_in_turn():
    parts = qmc.Faure(3, **EXACT).generating_matrices
    merged = qmc.Faure(1, interlace=3, **EXACT)
    assert torch.equal(merged.generating_matrices[0, 4], parts[1, 1])
    assert torch.equal(merged(99), qmc.DigitalNet(merged.generating_matrices, base=3, **EXACT)(99))


def test_matrices_come_in_any_container_and_are_copied():
    eye = torch.eye(3)
    expected = qmc.Sobol(1, scramble=False)(8)
    for matrices in ([eye], eye[None].bool(), eye[None].bfloat16(), [eye.tolist()]):
        assert torch.equal(qmc.DigitalNet(matrices, scramble=False)(8), expected)
    digits = np.eye(3, dtype=np.uint16)[None]
    net = qmc.DigitalNet(digits, base=3, seed=0)
    before, digits[:] = net.spawn(1)(9), 0
    assert torch.equal(net.spawn(1)(9), before)


def test_columns_past_the_largest_index_are_out_of_reach():
    assert qmc.DigitalNet(np.eye(70)[None]).capacity == 2**52
    assert qmc.DigitalNet(np.eye(70)[None], base=3).capacity == 3**32


def test_a_state_fits_its_own_matrices_alone():
    state = qmc.DigitalNet([[[1, 1], [0, 1]]], base=3).state_dict()
    with pytest.raises((ValueError, RuntimeError), match="another sampler"):
        qmc.DigitalNet([[[1, 2], [0, 1]]], base=3).load_state_dict(state)


def test_bad_input():
    calls = {
        r"matrices\[0, 1, 0\] must be a whole number from 0 to 1, got 2": [[[1], [2]]],
        "from 0 to 1, got 0.5": [[[0.5]]],
        "from 0 to 1, got nan": [[[math.nan]]],
        "from 0 to 1, got -1": [[[-1]]],
        r"got shape \(1, 2\); qmc.load": [[2, 1]],
        "unequal lengths": [[[1], [1, 0]]],
        "got str": "matrices.txt",
    }
    for message, matrices in calls.items():
        with pytest.raises((TypeError, ValueError), match=message):
            qmc.DigitalNet(matrices)
    for message, call in {
        "must be a prime, got 4; the next is 5": lambda: qmc.DigitalNet([[[1]]], base=4),
        "a multiple of 2": lambda: qmc.DigitalNet([[[1]]], interlace=2),
        "base must be at least 4, got 3": lambda: qmc.Faure(4, base=3),
        "at most 65521, got 65522; .*Padded": lambda: qmc.Faure(65522),
        "at most 10000, got 10001; .*Padded": lambda: qmc.Niederreiter(10001),
        "at most 251": lambda: qmc.Niederreiter(2, base=257),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
