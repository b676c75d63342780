"""The default interval on a skewed payoff and a step. `benchmarks/coverage.py` has the table."""

import math

import pytest
import torch

import torchqmc as qmc

SEEDS = 300
TRUTH = torch.tensor([math.erf(0.25 / math.sqrt(2)), 1 / math.pi], dtype=torch.float64)


def call_and_step(u):
    call = ((0.5 * torch.special.ndtri(u) - 0.125).exp() - 1).clamp(min=0)
    return torch.cat([call, (u < 1 / math.pi).double()], 1)


def coverage(make, criterion):
    samplers = (make(1, seed=seed, dtype=torch.float64) for seed in range(SEEDS))
    runs = (qmc.integrate(call_and_step, s, atol=1e-3, criterion=criterion) for s in samplers)
    return sum(((run.value - TRUTH).abs() <= run.error).double() for run in runs) / SEEDS


@pytest.mark.parametrize("make", [qmc.Sobol, qmc.Lattice])
def test_the_default_covers(make):
    assert coverage(make, None).min() >= 0.97


def test_a_plain_interval_does_not():
    assert coverage(qmc.Lattice, qmc.criteria.Replications(count=8, inflation=1)).min() < 0.97
