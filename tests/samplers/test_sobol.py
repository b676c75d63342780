import itertools

import numpy as np
import pytest
import torch
from scipy.stats import kurtosis
from scipy.stats import qmc as scipy_qmc

import torchqmc as qmc

F64 = torch.float64


def is_net(x, t):
    """Whether every dyadic box of volume 2^t / n holds 2^t points."""
    m, dim = len(x).bit_length() - 1, x.shape[1]
    for depths in itertools.product(range(m - t + 1), repeat=dim):
        if sum(depths) == m - t:
            cells = (x * 2 ** torch.tensor(depths)).long()
            if (cells.unique(dim=0, return_counts=True)[1] != 2**t).any():
                return False
    return True


def slope(sampler):
    """The fitted rate of the root mean square error on a smooth integrand with mean 1."""
    x, powers = sampler.points(2**12), np.arange(6, 13)
    values = (x * x.exp()).prod(-1)
    errors = [(values[:, : 2**m].mean(1) - 1).square().mean().sqrt() for m in powers]
    return np.polyfit(powers, np.log2(errors), 1)[0]


def test_first_points():
    x = qmc.Sobol(2, scramble=False)(8) * 8
    assert x.tolist() == [[0, 0], [4, 4], [2, 6], [6, 2], [1, 5], [5, 1], [3, 3], [7, 7]]


def test_gray_order_equals_scipy_and_torch():
    sampler = qmc.Sobol(21201, scramble=False, order="gray", dtype=F64)
    theirs = torch.quasirandom.SobolEngine(21201)
    assert torch.equal(sampler(32), theirs.draw(32, dtype=F64))
    columns = sampler.at([2 ** (k + 1) - 1 for k in range(30)])
    assert torch.equal((columns * 2**30).long().T, theirs.sobolstate)
    engine = scipy_qmc.Sobol(100, scramble=False, bits=52)
    assert np.array_equal(sampler.points(256)[:, :100], engine.random(256))
    high = sampler.at([2 ** (k + 1) - 1 for k in range(52)])[:, :100]
    assert np.array_equal((high * 2**52).long().T, engine._sv.astype(np.int64))


@pytest.mark.parametrize("scramble", [False, "shift", "linear", "owen"])
@pytest.mark.parametrize("order", ["natural", "gray"])
def test_aligned_blocks_are_nets(scramble, order, dtype):
    sampler = qmc.Sobol(3, scramble=scramble, order=order, seed=5, dtype=dtype)
    for start in (0, 256, 2**40) if scramble or dtype == F64 else (0, 256):
        x = sampler.points(256, start)
        assert is_net(x[:, :2], t=0)
        assert is_net(x, t=1)
    assert not is_net(sampler.points(256, 100)[:, :2], t=0)


def test_both_scrambles_reach_the_rate_of_one_and_a_half():
    rates = {
        scramble: slope(
            qmc.Sobol(
                2,
                scramble=scramble,
                replications=4096 if scramble == "linear" else 256,
                seed=0,
                dtype=F64,
            )
        )
        for scramble in ("linear", "owen", "shift")
    }
    # A logarithm flattens n^-1.5 to about -1.42 here; linear errors are heavy-tailed.
    assert -1.7 < rates["linear"] < -1.3
    assert -1.55 < rates["owen"] < -1.35
    assert rates["shift"] > -1.1


def test_owen_errors_have_the_variance_and_shape_of_nested_scrambling():
    def errors(scramble):
        x = qmc.Sobol(1, scramble=scramble, replications=8192, seed=1, dtype=F64)(128)
        return (x.mean((1, 2)) - 0.5).numpy()

    assert errors("owen").var() * 12 * 128**3 == pytest.approx(1, abs=0.07)  # 4 standard errors
    assert abs(kurtosis(errors("owen"))) < 0.6
    assert kurtosis(errors("linear")) > 10


@pytest.mark.parametrize("scramble", ["shift", "linear", "owen"])
def test_float64_points_carry_52_random_bits(scramble):
    x = qmc.Sobol(4, scramble=scramble, replications=256, seed=2, dtype=F64).at([0, 9])
    bits = ((x * 2**52).long()[..., None] >> torch.arange(52)) & 1
    assert ((bits.double().mean((0, 2)) - 0.5).abs() < 0.07).all()  # 4.5 standard errors


def test_generating_matrices():
    matrices = qmc.Sobol(3).generating_matrices
    assert matrices.shape == (3, 52, 52)
    columns = (matrices[:, :5, :5].long() << torch.arange(4, -1, -1)[:, None]).sum(1)
    assert columns.tolist() == [[16, 8, 4, 2, 1], [16, 24, 20, 30, 17], [16, 24, 12, 18, 29]]


def test_limits():
    assert qmc.Sobol(1).capacity >= 2**48
    with pytest.raises(ValueError, match=r"at most 21201, got 21202.*Padded"):
        qmc.Sobol(21202)
    with pytest.raises(ValueError, match="at most 10600"):
        qmc.Sobol(10601, interlace=2)
    for options in ({"scramble": "lms"}, {"scramble": 1}, {"order": "linear"}):
        with pytest.raises(ValueError, match="must be one of"):
            qmc.Sobol(2, **options)
