"""`Padded`: balance within each copy, and none of the ties that plain copies have between them."""

import pytest
import torch

import torchqmc as qmc


def test_it_goes_past_the_limit_that_names_it():
    with pytest.raises(ValueError, match=r"qmc\.Padded"):
        qmc.Sobol(25_000)
    x = qmc.Padded(qmc.Sobol(5000, scramble="shift", seed=0), 25_000)(16)
    assert (((x * 16).long().sort(0).values) == torch.arange(16)[:, None]).all()


@pytest.mark.parametrize(
    ("make", "n", "start"),
    [
        (lambda: qmc.Sobol(2, seed=0), 256, 256 * 999),
        (lambda: qmc.Sobol(2, seed=0), 64, 0),
        (lambda: qmc.Faure(2, base=3, seed=0), 81, 81 * 999),
        (lambda: qmc.Hammersley(2, 64, seed=0), 64, 0),
    ],
)
def test_aligned_blocks_are_balanced_in_every_copy(make, n, start, device):
    sampler, side = make().to(device).double(), round(n**0.5)
    x = qmc.Padded(sampler, 8).points(n, start)
    assert torch.equal(x[:, :2], sampler.points(n, start))
    filled = [len((x[:, j : j + 2] * side).long().unique(dim=0)) for j in range(7)]
    assert filled[::2] == [n] * 4
    assert n // 4 < min(filled[1::2]) <= max(filled[1::2]) < n


@pytest.mark.parametrize(
    ("sampler", "n"),
    [
        (qmc.Sobol, 1024),
        (qmc.Lattice, 1024),
        (qmc.Halton, 1000),
        (qmc.Kronecker, 1000),
        (lambda dim, seed: qmc.Faure(dim, base=3, seed=seed), 729),
    ],
)
def test_copies_are_about_as_uncorrelated_as_random_points(sampler, n):
    def excess(x):
        return torch.corrcoef(x.T).triu(1).square().sum() / (40 * 39 / 2) * n  # 1 if independent

    assert excess(qmc.Padded(sampler(1, seed=0), 40)(n)) < 4
    assert excess(torch.cat([sampler(1, seed=seed)(n) for seed in range(40)], 1)) > 50


def test_a_padded_sampler_can_be_padded():
    x = qmc.Padded(qmc.Padded(qmc.Sobol(1, seed=0), 2), 4)(64).sort(0).values
    assert len(x.T.unique(dim=0)) == 4


def test_the_sampler_and_spawns_are_left_alone():
    sampler = qmc.Sobol(2, seed=0)
    padded = qmc.Padded(sampler, 5)
    child = padded.spawn(0)
    padded.double()(4)
    assert (sampler.position, sampler.dtype, child(2).dtype) == (0, torch.float32, torch.float32)
    assert torch.equal(qmc.Padded(sampler, 2)(4), sampler(4))


def test_refusals():
    for message, (sampler, dim) in {
        "scramble=True": (qmc.Sobol(2, scramble=False), 4),
        "dim must be at least 3, got 2": (qmc.Sobol(3), 2),
        "pad first": (qmc.Uniform(qmc.Sobol(2), 0, 1), 4),
        r"such as qmc.Sobol\(dim\)": (qmc.Sobol, 4),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            qmc.Padded(sampler, dim)
