import math

import pytest
import torch
from torch import distributions as td
from torch.testing import assert_close

import torchqmc as qmc
from torchqmc._transforms.density import draw_with_log_density, log_density

D = torch.float64
ASSETS = {"correlation": [[1, 0.4], [0.4, 1]], "volatility": [0.2, 0.5], "drift": 0.1}
COVARIANCE = torch.eye(4, dtype=D) + 0.3


def tensor(values):
    return torch.tensor(values, dtype=D)


def sobol(dim=4, **options):
    return qmc.Sobol(dim, seed=0, **{"dtype": D} | options)


def warped(sampler):
    return qmc.Kumaraswamy(sampler, 0.8, 1.4)


ONE = tensor(1.0)
LAWS = [
    td.Gamma(2 * ONE, 3),
    td.Beta(2 * ONE, 0.5),
    td.StudentT(4 * ONE),
    td.TransformedDistribution(td.Exponential(ONE), td.AffineTransform(1.0, -2.0)),
]
OTHERS = [td.Weibull(ONE, 2), td.LogNormal(ONE, 2), td.Uniform(ONE, 3), td.Kumaraswamy(ONE, 3)]
MAPS = {
    "uniform": lambda s: qmc.Uniform(s, -1, [1, 2, 3, 4]),
    "kumaraswamy": warped,
    "diagonal": lambda s: qmc.Gaussian(s, 1.0, 2.0),
    "full": lambda s: qmc.Gaussian(s, 1.0, COVARIANCE),
    "motion": lambda s: qmc.BrownianMotion(s, times=[0.1, 0.35, 1, 2.5], drift=1, volatility=2),
    "geometric": lambda s: qmc.GeometricBrownianMotion(s, 2.0, construction="bridge", **ASSETS),
    "marginals": lambda s: qmc.Marginals(s, LAWS),
    "others": lambda s: qmc.Marginals(s, OTHERS),
}
maps = pytest.mark.parametrize("wrap", MAPS.values(), ids=MAPS)


@maps
@pytest.mark.parametrize("composed", [False, True])
def test_the_density_is_that_of_the_jacobian(wrap, composed):
    sampler = wrap(warped(sobol()) if composed else sobol())

    def whole_map(u):
        return sampler.transform(sampler.sampler.transform(u) if composed else u).flatten()

    jacobians = [torch.autograd.functional.jacobian(whole_map, u) for u in sobol().points(3, 5)]
    x, density = draw_with_log_density(sampler, 3, 5)
    assert torch.equal(x, sampler.points(3, 5))
    assert_close(density, -torch.stack(jacobians).slogdet().logabsdet)
    assert_close(log_density(sampler, x), density)


@maps
@pytest.mark.parametrize(
    "paired", [lambda w, s: qmc.Antithetic(w(s)), lambda w, s: w(qmc.Antithetic(s))]
)
def test_pairs_and_replications(wrap, paired):
    sampler = paired(wrap, warped(sobol(replications=2)))
    x, density = draw_with_log_density(sampler, 6, 1)
    assert density.shape == (2, 6)
    assert torch.equal(x, sampler.points(6, 1))
    assert_close(log_density(wrap(warped(sobol())), x), density)


def test_a_tent_adds_both_branches():
    sampler = qmc.Gaussian(qmc.Tent(qmc.Kumaraswamy(sobol(2), 0.7, 1.0)))
    x, density = draw_with_log_density(sampler, 2**14)
    target = td.Normal(0.0, 1.0).log_prob(x).sum(-1)
    assert abs((target - density).exp().mean() - 1) < 1e-4
    assert_close(log_density(sampler, x), density)
    assert x.mean() < -0.1  # without the weights, the law is far from the target


def test_rounding_at_a_face_does_not_spoil_the_weights():
    sampler = qmc.Gaussian(qmc.Kumaraswamy(sobol(1, dtype=torch.float32), 0.1, 0.1))
    x, density = draw_with_log_density(sampler, 2**14)
    assert (x == x.max()).float().mean() > 0.1
    assert abs((td.Normal(0.0, 1.0).log_prob(x[:, 0]) - density).exp().mean() - 1) < 1e-3


def test_far_tails_of_a_composition():
    a, b, z = 0.8, 0.6, tensor([[-50.0], [50.0]])
    tail = float(torch.special.log_ndtr(z[0]))
    beneath = math.log(a * b) + tensor([(a - 1) * tail, (b - 1) * (tail + math.log(a))])
    found = log_density(qmc.Gaussian(qmc.Kumaraswamy(sobol(1), a, b)), z)
    assert_close(found, td.Normal(0.0, ONE).log_prob(z[:, 0]) + beneath)


@pytest.mark.parametrize("name", ["uniform", "kumaraswamy", "geometric", "marginals", "others"])
@pytest.mark.parametrize("composed", [False, True])
def test_outside_the_support(name, composed):
    sampler = MAPS[name](warped(sobol()) if composed else sobol())
    x = sampler.points(3)
    x[0], x[1] = -7.0, math.inf
    density = log_density(sampler, x.requires_grad_())
    assert density.isneginf().tolist() == [True, True, False]
    if density.requires_grad:
        density.exp().sum().backward()
        assert x.grad.isfinite().all()


def test_the_support_of_a_transformed_law_and_of_a_family():
    assert log_density(qmc.Marginals(sobol(1), LAWS[3]), tensor([1.5])).isneginf()
    assert log_density(sobol(1), tensor([[0.5], [1.5]])).tolist() == [0, -math.inf]


def test_derivatives():
    def both(a, mean, root, volatility, x):
        cube = qmc.Kumaraswamy(sobol(2), a, 0.9)
        results = []
        for sampler in (
            qmc.Gaussian(cube, mean, root @ root.T),
            qmc.GeometricBrownianMotion(cube, drift=mean, volatility=volatility),
        ):
            results += [draw_with_log_density(sampler, 2)[1], log_density(sampler, x)]
        return torch.cat(results)

    values = (1.0, 0.2, [[1, 0.2], [0.5, 2]], 0.7, [[0.5, 1.5]])
    assert torch.autograd.gradcheck(both, [tensor(v).requires_grad_() for v in values])


@pytest.mark.parametrize(
    "wrap",
    [
        lambda s: qmc.Gaussian(s, 0, [[1, 1], [1, 1]]),
        lambda s: qmc.Gaussian(s, 0, [1, 0]),
        lambda s: qmc.BrownianMotion(s, volatility=0),
        lambda s: qmc.BrownianMotion(s, correlation=torch.ones(2, 2)),
        lambda s: qmc.Uniform(s, 0, [1, 0]),
        lambda s: qmc.Marginals(s, td.Poisson(2.0)),
    ],
)
def test_laws_without_a_density(wrap):
    sampler = wrap(sobol(2))
    with pytest.raises(ValueError, match="no density"):
        draw_with_log_density(sampler, 4)
    with pytest.raises(ValueError, match="no density"):
        log_density(sampler, sampler(4))
