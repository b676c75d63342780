import pytest
import torch

import torchqmc as qmc

botorch = pytest.importorskip("botorch")
pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.NumericsWarning")


@pytest.fixture(scope="module")
def model():
    x = qmc.Sobol(2, seed=0, dtype=torch.float64)(8)
    return botorch.models.SingleTaskGP(x, (6 * x).sin().sum(1, keepdim=True)).eval()


def sampler(family, n=1024):
    return qmc.compat.BoTorchSampler(torch.Size([n]), seed=3, sampler=family)


def test_expected_improvement_matches_its_closed_form(model):
    x = qmc.Sobol(2, seed=1, dtype=torch.float64)(16)[:, None]
    exact = botorch.acquisition.ExpectedImprovement(model, best_f=0.0)(x)

    def error(family):
        acquisition = botorch.acquisition.qExpectedImprovement(model, 0.0, sampler(family))
        return (acquisition(x) - exact).abs().max()

    assert max(error(qmc.Sobol), error(qmc.Lattice)) < 2e-3 < error(qmc.IID)


def test_noisy_improvement_is_deterministic_and_differentiable(model):
    baseline = model.train_inputs[0]
    acquisition = botorch.acquisition.qLogNoisyExpectedImprovement(
        model, baseline, sampler(qmc.Sobol, 64)
    )
    x = qmc.Sobol(2, seed=2, dtype=torch.float64)(6).view(2, 3, 2).requires_grad_()
    value = acquisition(x)
    assert torch.equal(value, acquisition(x))
    assert torch.autograd.grad(value.sum(), x)[0].abs().sum() > 0


def test_an_instance_is_refused():
    with pytest.raises(TypeError, match="the posterior decides"):
        sampler(qmc.Sobol(2))
