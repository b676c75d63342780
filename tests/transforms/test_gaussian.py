import pytest
import scipy.special
import torch
from torch import nn
from torch.testing import assert_close

import torchqmc as qmc

D = torch.float64
decompositions = pytest.mark.parametrize("decomposition", ["pca", "cholesky"])


def sobol(dim, dtype=D, **options):
    return qmc.Sobol(dim, seed=0, dtype=dtype, **options)


def factor(covariance, decomposition="pca"):
    dim = len(covariance)
    sampler = qmc.Gaussian(sobol(dim), 0.0, covariance, decomposition=decomposition)
    return sampler._from_normals(torch.eye(dim, dtype=D)).T


def root(rows, columns, dtype=D):
    return torch.randn(rows, columns, dtype=dtype, generator=torch.Generator().manual_seed(0))


def test_standard_points_are_the_quantiles():
    expected = torch.from_numpy(scipy.special.ndtri(sobol(3)(512).numpy()))
    assert_close(qmc.Gaussian(sobol(3))(512), expected, rtol=1e-14, atol=1e-15)
    assert_close(qmc.Gaussian(sobol(3), [1, 2, 3], 4)(512), torch.tensor([1, 2, 3]) + 2 * expected)


@decompositions
@pytest.mark.parametrize("rank", [1, 3, 7])
def test_factors_reproduce_the_covariance(decomposition, rank):
    covariance = root(7, rank) @ root(7, rank).T
    a = factor(covariance, decomposition)
    assert_close(a @ a.T, covariance, rtol=0, atol=1e-13)
    if decomposition == "cholesky":
        assert_close(a, a.tril(), rtol=0, atol=1e-13)
    else:
        assert (a.norm(dim=0).diff() <= 0).all()
        assert (a[0] >= 0).all()


@decompositions
def test_singular_covariances(decomposition, dtype):
    def draw(covariance):
        return qmc.Gaussian(sobol(2, dtype), 3.0, covariance, decomposition=decomposition)(64)

    assert (draw(0) == 3).all()
    assert (draw(torch.zeros(2, 2)) == 3).all()
    x = draw([[1, 1], [1, 1]])
    assert torch.equal(x[:, 0], x[:, 1])
    assert 0.9 < x[:, 0].std() < 1.1
    with pytest.raises(ValueError, match=r"semidefinite.*-1"):
        draw([[1, 2], [2, 1]])


@decompositions
def test_float32_rounding_is_tolerated_and_small_units_are_kept(decomposition):
    covariance = root(30, 4, torch.float32) @ root(30, 4, torch.float32).T
    a = factor(covariance, decomposition)
    assert_close(a @ a.T, covariance.double(), rtol=0, atol=1e-5)
    a = factor([[1e-24, 0], [0, 1e8]], decomposition)
    assert_close((a @ a.T).diagonal(), torch.tensor([1e-24, 1e8], dtype=D), rtol=1e-12, atol=0)


def test_repeated_eigenvalues_get_one_basis():
    assert_close(factor(torch.eye(5)), torch.eye(5, dtype=D))
    equal = torch.eye(5, dtype=D) * 0.7 + 0.3
    noise = root(5, 5) * 1e-16
    assert_close(factor(equal + noise + noise.T), factor(equal))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariance": -1.0}, "at least 0"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"covariance": [[0, 1], [1, 1]]}, "semidefinite"),
        ({"covariance": torch.eye(3)}, "shape"),
        ({"mean": [1, 2, 3]}, "shape"),
        ({"mean": float("nan")}, "finite"),
        ({"decomposition": "svd"}, "'pca', 'cholesky'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        qmc.Gaussian(sobol(2), **arguments)


@pytest.mark.parametrize("wrap", [qmc.Gaussian, qmc.BrownianMotion])
@pytest.mark.parametrize("inner", [lambda s: s, qmc.Tent, lambda s: qmc.Kumaraswamy(s, 2, 2)])
def test_the_unrandomised_origin_is_refused(wrap, inner):
    sampler = wrap(inner(qmc.Halton(2, bases=[3, 5], scramble=False)))
    with pytest.raises(ValueError, match="scramble=True, or start at 1"):
        sampler(4)
    assert sampler.position == 0
    assert sampler.points(4, start=1).isfinite().all()


def test_rounding_leaves_normals_finite_and_their_tails_long():
    for seed in range(4):
        assert qmc.Gaussian(qmc.Sobol(64, seed=seed))(2**16).isfinite().all()
    x = qmc.Gaussian(sobol(1, torch.bfloat16))(2**16)
    assert x.isfinite().all()
    assert x.min() < -4 < 4 < x.max()


@decompositions
def test_pathwise_derivatives(decomposition):
    def draw(mean, a):
        return qmc.Gaussian(sobol(3), mean, a @ a.T, decomposition=decomposition).points(2)

    inputs = (root(1, 3)[0].requires_grad_(), root(3, 3).requires_grad_())
    assert torch.autograd.gradcheck(draw, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(draw, inputs)


@decompositions
@pytest.mark.parametrize("a", [torch.eye(3, dtype=D), torch.ones(3, 1, dtype=D), root(3, 2)])
def test_moments_have_the_right_derivatives_at_repeated_eigenvalues(decomposition, a):
    def implied(a):
        m = factor(a @ a.T, decomposition)
        return (m @ m.T).sin().sum()

    def exact(a):
        return (a @ a.T).sin().sum()

    for derivative in (torch.func.grad, torch.func.hessian):
        assert_close(derivative(implied)(a), derivative(exact)(a))


def test_an_identity_covariance_trains():
    covariance, target = nn.Parameter(torch.eye(2)), torch.tensor([[2.0, 0.5], [0.5, 1.0]])
    sampler = qmc.Gaussian(sobol(2, torch.float32), 0.0, covariance)
    optimiser = torch.optim.SGD(sampler.parameters(), 0.2)
    for _ in range(20):
        optimiser.zero_grad()
        (sampler(4096).T.cov() - target).square().sum().backward()
        optimiser.step()
    assert_close(covariance.detach(), target, rtol=0, atol=0.01)


@pytest.mark.parametrize("start", [torch.ones(2), torch.eye(2)])
def test_a_trained_covariance_is_not_silently_repaired(start):
    sampler = qmc.Gaussian(sobol(2), 0.0, nn.Parameter(start.clone()))
    sampler.covariance.data[0] *= -1
    with pytest.raises(ValueError, match="being trained"):
        sampler(4)
    assert sampler.position == 0


@decompositions
def test_a_live_covariance_compiles_batches_and_ignores_autocast(decomposition):
    covariance = nn.Parameter(torch.eye(3) + 0.5)
    sampler = qmc.Gaussian(sobol(3, torch.float32), 0.0, covariance, decomposition=decomposition)
    expected = sampler.points(4)
    with torch.autocast("cpu"):
        assert_close(sampler.points(4), expected)
    assert_close(torch.compile(sampler.points, fullgraph=True, backend="eager")(4), expected)

    def draw(c):
        return qmc.Gaussian(sampler.sampler, 0.0, c, decomposition=decomposition).points(4)

    batch = torch.stack([covariance, 4 * covariance])
    assert_close(torch.func.vmap(draw)(batch), torch.stack([expected, 2 * expected]))
    assert sampler.to("meta")(4).is_meta
