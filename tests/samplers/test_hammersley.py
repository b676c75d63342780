"""Hammersley points."""

import pytest
import torch

import torchqmc as qmc


@pytest.mark.parametrize("size", [1, 2, 7, 1000])
def test_points_are_fractions_and_halton(size, dtype):
    x = qmc.Hammersley(4, size, scramble=False, dtype=dtype)(size)
    assert torch.equal(x[:, 0], torch.arange(size, dtype=dtype) / size)
    assert torch.equal(x[:, 1:], qmc.Halton(3, scramble=False, dtype=dtype)(size))


@pytest.mark.parametrize("scramble", [False, True])
def test_base_two_is_a_net(scramble):
    x = qmc.Hammersley(2, 256, scramble=scramble, seed=0)(256)
    for k in range(9):
        assert len((x * torch.tensor([2**k, 2 ** (8 - k)])).long().unique(dim=0)) == 256


@pytest.mark.parametrize("size", [1, 5, 1001])
def test_the_shifted_first_coordinate_fills_every_slice(size):
    x = qmc.Hammersley(1, size, replications=3, seed=0, dtype=torch.float64)(size)[..., 0]
    assert (x * size).long().sort().values.tolist() == [list(range(size))] * 3
