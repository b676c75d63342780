from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy.stats import qmc as scipy_qmc

import torchqmc as qmc

F64 = torch.float64


def radical_inverse(index, base):
    return (index % base + radical_inverse(index // base, base)) / base if index else Fraction(0)


def fills_each_cell_once(x):
    return torch.equal((x * len(x)).long().sort().values, torch.arange(len(x)))


def test_unscrambled_points_equal_scipy():
    x = qmc.Halton(100, scramble=False, dtype=F64)(2000)
    assert np.abs(x.numpy() - scipy_qmc.Halton(100, scramble=False).random(2000)).max() < 4e-16


def test_unscrambled_points_are_exact_at_any_index():
    sampler = qmc.Halton(21201, scramble=False, dtype=F64)
    assert sampler.bases[-1] == 239737
    for index in (1, 12345, 2**32 + 1, 2**52 - 1):
        x = sampler.points(1, index)[0]
        for j in (0, 1, 99, 21200):
            base = int(sampler.bases[j])
            error = Fraction(x[j].item()) - radical_inverse(index, base)
            assert abs(error) <= 2.0**-54 + base * 2.0**-62


def test_one_base_is_van_der_corput():
    x = qmc.Halton(1, bases=[10], scramble=False, dtype=F64).at([1, 9, 10, 123])
    assert x[:, 0].tolist() == [0.1, 0.9, 0.01, 0.321]


@pytest.mark.parametrize("bases", [[2, 3, 5, 541], [35, 4, 9]])
def test_scrambled_digits_stay_balanced(bases):
    sampler = qmc.Halton(len(bases), bases=bases, seed=3, dtype=F64)
    for j, base in enumerate(bases):
        assert fills_each_cell_once(sampler.points(base**2)[:, j])
        assert fills_each_cell_once(sampler.points(base**2, 3 * base**2)[:, j])
    assert not fills_each_cell_once(qmc.IID(1, seed=3)(25)[:, 0])


def test_scrambling_breaks_up_the_correlation_of_large_bases():
    def typical(scramble):
        x = qmc.Halton(200, scramble=scramble, seed=0)(128)[:, 100:]
        return torch.corrcoef(x.T).abs().median()

    assert typical(True) < 0.1 < 0.99 < typical(False)


@pytest.mark.parametrize("scramble", [True, False])
def test_float32_past_its_integers(scramble):
    sampler = qmc.Halton(8, scramble=scramble, seed=0)
    x = sampler.points(4096, 2**24)
    assert len(x.unique(dim=0)) == 4096
    assert (x - sampler.double().points(4096, 2**24)).abs().max() <= 2**-23


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bases": [4, 6]}, "pairwise coprime, got 4 and 6"),
        ({"bases": [3, 3]}, "pairwise coprime, got 3 and 3"),
        ({"bases": [1, 2]}, r"bases\[0\] must be at least 2"),
        ({"bases": [2]}, "each of 2 dimensions, got 1"),
        ({"dim": 100_001}, "at most 100000"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        qmc.Halton(**{"dim": 2, **options})
