import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchqmc as qmc
from torchqmc.compat import SciPyEngine


def quad(sampler):
    engine = SciPyEngine(sampler)
    return integrate.qmc_quad(lambda x: np.exp(x.sum(0)), [0, 0], [1, 2], qrng=engine)


@pytest.mark.parametrize("family", [qmc.Sobol, qmc.Lattice, qmc.Halton])
def test_qmc_quad(family):
    result, plain = quad(family(2, seed=0)), quad(qmc.IID(2, seed=0))
    assert abs(result.integral - np.expm1(1) * np.expm1(2)) < 5 * result.standard_error
    assert 0 < result.standard_error < plain.standard_error / 5
    assert quad(family(2, seed=0)).integral == result.integral


def test_engine_methods_leave_the_sampler_alone():
    sampler = qmc.Sobol(3, seed=1)
    engine = SciPyEngine(sampler)
    x = qmc.Sobol(3, seed=1, dtype=torch.float64)(16).numpy()
    assert isinstance(engine, stats.qmc.QMCEngine)
    assert np.array_equal(engine.random(4), x[:4])
    assert np.array_equal(engine.fast_forward(4).random(8), x[8:])
    assert np.array_equal(engine.reset().integers(16, n=16), np.floor(16 * x))
    assert (sampler.position, sampler.dtype) == (0, torch.float32)


def test_bad_input():
    for sampler in (qmc.Gaussian(qmc.Sobol(2)), qmc.Sobol(2, replications=2)):
        with pytest.raises(ValueError, match="one set of points in the unit cube"):
            SciPyEngine(sampler)
    with pytest.raises(ValueError, match="scramble=True"):
        quad(qmc.Sobol(2, scramble=False))
