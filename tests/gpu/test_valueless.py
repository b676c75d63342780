"""Features on meta and fake CUDA tensors, where reading a value is an error."""

import pytest
import torch
from torch._subclasses import FakeTensorMode

import torchqmc as qmc
from tests.gpu import rules
from tests.gpu.features import PATHS, SHAPED, TRANSFORMS

# The contract suite draws from every family on the meta device.
FEATURES = SHAPED | PATHS


@pytest.mark.parametrize("name", list(FEATURES))
def test_on_the_meta_device(name):
    with rules.Watch():
        draw = FEATURES[name](device="meta", dtype=torch.float32)
        draw()
        with rules.ledger() as events:
            found = draw()
    assert all(values.is_meta and values.dtype == torch.float32 for values in found)
    assert {event for event, _ in events} <= ({"upload"} if name in PATHS else set()), events


# A CPU build of torch cannot index a fake CUDA tensor, which rules the other features out.
@pytest.mark.parametrize("name", ["uniform", "gaussian", "brownian-pca", "geometric"])
@pytest.mark.parametrize("family", [qmc.Sobol, qmc.Lattice, qmc.Halton, qmc.IID])
def test_on_fake_cuda_tensors(family, name):
    with FakeTensorMode(allow_non_fake_inputs=True):
        sampler = TRANSFORMS[name](family(4, replications=2, seed=0, device="cuda"))
        found = [sampler(8), sampler.at(torch.arange(8, device="cuda"))]
    assert all(values.is_cuda and values.shape == (2, 8, *sampler.event_shape) for values in found)
