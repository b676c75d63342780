"""`LatinHypercube` and `Stratified`."""

import math

import pytest
import torch
from scipy import stats

import torchqmc as qmc


@pytest.mark.parametrize("size", [1, 2, 97, 30_000])
@pytest.mark.parametrize("scramble", [False, True])
def test_every_slice_holds_one_point_after_rounding(size, scramble, dtype, device):
    x = qmc.LatinHypercube(5, size, scramble=scramble, seed=0, dtype=dtype, device=device)(size)
    scaled = x.cpu().double().sort(0).values * size
    assert torch.equal(scaled.long(), torch.arange(size)[:, None].expand(-1, 5))


def test_unrandomised_points_are_midpoints(dtype):
    x = qmc.LatinHypercube(2, 1000, scramble=False, dtype=dtype)(1000)
    assert torch.equal(x[:, 1].sort().values, (torch.arange(1000, dtype=dtype) + 0.5) / 1000)
    assert torch.corrcoef(x.T)[0, 1].abs() < 0.15


@pytest.mark.parametrize("size", [3, 4, 5])
def test_all_permutations_are_equally_likely(size):
    cells = (qmc.LatinHypercube(100, size, replications=120, seed=0)(size) * size).long()
    codes = (cells * size ** torch.arange(size)[:, None]).sum(1).flatten()
    counts = codes.unique(return_counts=True)[1]
    assert len(counts) == math.factorial(size)
    assert stats.chisquare(counts).pvalue > 1e-4
    counts[0] += 12 * counts[0].sqrt().long() + 30
    assert stats.chisquare(counts).pvalue < 1e-4


@pytest.mark.parametrize("size", [64, 1000])
def test_the_variance_is_that_of_random_permutations(size):
    x = qmc.LatinHypercube(2, size, replications=1500, seed=0).double()(size) - 0.5
    # The main effects vanish, and an interaction keeps its Monte Carlo variance.
    assert x[..., 0].mean(1).var() * 12 * size**3 == pytest.approx(1, abs=0.17)
    assert x.prod(-1).mean(1).var() * 144 * (size - 1) == pytest.approx(1, abs=0.17)
    ordered = x.sort(1).values
    assert ordered.prod(-1).mean(1).square().mean() * 144 * size > 10


def test_a_huge_design_needs_no_table():
    x = qmc.LatinHypercube(3, 2**40, seed=0, dtype=torch.float64).points(4096, 2**39)
    assert stats.kstest(x.flatten(), "uniform").pvalue > 1e-4
    assert torch.corrcoef(x.T).triu(1).abs().max() < 0.07


@pytest.mark.parametrize("size", [2**31 - 1, 2**31, 2**32 + 1])
def test_backends_agree_where_the_lanes_widen(size):
    sampler = qmc.LatinHypercube(3, size, seed=0, dtype=torch.float64)
    with qmc.use_backend("reference"):
        expected = sampler.points(300, size - 300)
    assert torch.equal(sampler.points(300, size - 300), expected)


def test_the_midpoint_grid(dtype):
    axes = [(torch.arange(count, dtype=dtype) + 0.5) / count for count in (5, 1, 3)]
    grid = qmc.Stratified([3, 1, 5], scramble=False, dtype=dtype)
    assert (grid.dim, grid.capacity) == (3, 15)
    assert torch.equal(grid(15), torch.cartesian_prod(*axes).flip(1))
    assert qmc.Stratified(2, scramble=False)(2).tolist() == [[0.25], [0.75]]


def test_every_cell_holds_one_independent_point(dtype, device):
    cells = torch.tensor([3, 7, 2])
    x = qmc.Stratified(cells, replications=2000, seed=0, dtype=dtype, device=device)(42)
    x = x.cpu().double()
    codes = ((x * cells).long() * torch.tensor([14, 2, 1])).sum(-1)
    assert (codes.sort().values == torch.arange(42)).all()
    ratios = x.mean(1).var(0) * 12 * 42 * cells**2
    assert ratios.tolist() == pytest.approx([1, 1, 1], abs=0.15)


def test_bad_sizes():
    for message, call in {
        "size must be at least 1": lambda: qmc.LatinHypercube(2, 0),
        "size must be at most 1099511627776": lambda: qmc.LatinHypercube(2, 2**40 + 1),
        r"cells\[1\] must be at least 1": lambda: qmc.Stratified([2, 0]),
        "product of cells must be at most .*LatinHypercube": lambda: qmc.Stratified([2] * 10**4),
        "capacity of 6": lambda: qmc.Stratified([2, 3])(7),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
