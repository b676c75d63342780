"""Kronecker points against exact arithmetic."""

import math
from fractions import Fraction

import mpmath
import pytest
import torch

import torchqmc as qmc


@pytest.mark.parametrize("index", [1, 1000, 2**32 + 1, 2**52 - 1])
def test_late_points_are_as_exact_as_early_ones(index):
    with mpmath.workdps(60):
        exact = [float(mpmath.frac(index * mpmath.sqrt(p))) for p in (2, 3, 5, 7)]
    x = qmc.Kronecker(4, scramble=False, dtype=torch.float64).at([index])[0]
    assert x.tolist() == pytest.approx(exact, abs=2**-53, rel=0)


def test_own_steps():
    sampler = qmc.Kronecker(2, alpha=[Fraction(2, 7), -0.375], scramble=False).double()
    assert sampler.alpha.tolist() == [2 / 7, 0.625]
    assert sampler.at([7 * 8 * 10**12 + 1])[0].tolist() == pytest.approx([2 / 7, 0.625], abs=1e-15)


def test_the_randomisation_is_one_shift():
    plain, shifted = (qmc.Kronecker(3, scramble=s, seed=0).double()(100) for s in (False, True))
    assert torch.allclose((plain + shifted[0]) % 1, shifted, atol=1e-15, rtol=0)


def test_bad_steps():
    for message, alpha in {
        "one entry for each of 2": [0.3],
        r"alpha\[1\] is the whole number 2": [0.3, 2],
        "finite": [0.3, math.nan],
        "a sequence": 0.3,
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            qmc.Kronecker(2, alpha=alpha)
