"""Quantiles and Sobol' indices."""

import math

import pytest
import torch

import torchqmc as qmc

F64 = torch.float64


def covers(estimate, truth):
    truth = torch.as_tensor(truth, dtype=F64)
    return bool(((estimate.value.cpu() - truth).abs() <= estimate.error.cpu()).all())


def test_quantiles_of_several_levels_and_outputs(device):
    sampler = qmc.Gaussian(qmc.Sobol(2, seed=0, device=device), covariance=[1.0, 1.0])
    scale = torch.tensor([1.0, 2.0], device=device)
    estimate = qmc.quantile(lambda x: x * scale, sampler, [0.01, 0.5, 0.975], n=2**12)
    truth = torch.tensor([-2.3263479, 0, 1.959964])[:, None] * scale.cpu()
    assert covers(estimate, truth)
    finer = estimate.refine(atol=0.02)
    assert covers(finer, truth)
    assert finer.error.max() <= 0.02 < estimate.error.max()


@pytest.mark.parametrize("make", [qmc.Sobol, qmc.IID])
def test_the_interval_of_a_quantile_covers(make):
    def hits(confidence):  # the sum of two uniforms has P[S > s] = (2 - s)^2 / 2
        options = {"n": 2**11, "confidence": confidence}
        runs = (
            qmc.quantile(lambda x: x.sum(1), make(2, seed=seed), 0.9, **options)
            for seed in range(60)
        )
        return sum(covers(run, 2 - math.sqrt(0.2)) for run in runs)

    assert hits(0.99) >= 59
    assert hits(0.2) < 45


def test_a_quantile_beyond_the_points_is_unbounded():
    assert qmc.quantile(lambda x: x, qmc.Sobol(1, seed=0), 0.9999, n=256).error.isinf().all()


@pytest.mark.parametrize("q", [0, 1, 99, [], [0.5, math.nan]])
def test_bad_levels(q):
    with pytest.raises(ValueError, match="q must"):
        qmc.quantile(lambda x: x, qmc.Sobol(1), q, n=64)


def ishigami(x):
    return x[:, 0].sin() * (1 + 0.1 * x[:, 2] ** 4) + 7 * x[:, 1].sin() ** 2


@pytest.mark.parametrize("make", [qmc.Sobol, qmc.Lattice, qmc.Halton, qmc.IID, qmc.Kronecker])
@pytest.mark.parametrize("offset", [0, 1e8])
def test_ishigami(make, offset):
    calls = []
    sampler = qmc.Uniform(make(3, seed=0, dtype=F64), -math.pi, math.pi)
    first, total = qmc.sobol_indices(
        lambda x: calls.append(len(x)) or offset + ishigami(x), sampler, atol=0.02
    )
    assert covers(first, [0.313905, 0.442411, 0])  # closed forms for a=7, b=0.1
    assert covers(total, [0.557589, 0.442411, 0.243684])
    assert not covers(first, total.value)
    assert first.evaluations == sum(calls)


def test_indices_follow_the_inputs_order_for_each_output():
    def f(x):
        return torch.stack([x[:, 0] + x[:, 1], x[:, 2]], 1)

    sampler = qmc.Gaussian(qmc.Sobol(3, seed=0, dtype=F64), covariance=[1.0, 4.0, 9.0])
    total = qmc.sobol_indices(f, sampler, n=2**12).total.refine(atol=2e-3)
    assert covers(total, [[0.2, 0], [0.8, 0], [0, 1]])


def test_indices_refuse_what_has_none():
    with pytest.raises(ValueError, match="independent inputs"):
        qmc.sobol_indices(ishigami, qmc.BrownianMotion(qmc.Sobol(3)))
    with pytest.warns(qmc.ConvergenceWarning, match="f is constant"):
        qmc.sobol_indices(lambda x: x[:, 0] * 0 + 1, qmc.Sobol(2, seed=0))
