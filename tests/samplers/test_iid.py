import torch
from scipy.stats import chisquare

import torchqmc as qmc


def independence(a, b):
    """The p-value of a chi-square test on a 32 x 32 grid."""
    cells = (a * 32).long() * 32 + (b * 32).long()
    return chisquare(torch.bincount(cells, minlength=1024).numpy()).pvalue


def test_neighbours_in_every_direction_are_independent():
    n = 2**15
    x = qmc.IID(2, replications=2, seed=0, dtype=torch.float64)(2 * n)
    first = x[0, :n, 0]
    pairs = [
        (x[0, 0::2, 0], x[0, 1::2, 0]),
        (first, x[0, n:, 0]),
        (first, x[0, :n, 1]),
        (first, x[1, :n, 0]),
        (first, qmc.IID(1, seed=1)(n)[:, 0]),
        (first, first * 2**47 % 1),
    ]
    assert all(1e-4 < independence(*pair) < 1 - 1e-4 for pair in pairs)
    assert independence(*qmc.Sobol(2, seed=0)(n).T) > 1 - 1e-4
    assert independence(first, (first + x[1, :n, 0] * 0.9) % 1) < 1e-4
