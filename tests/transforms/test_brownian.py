import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchqmc as qmc

D = torch.float64
TIMES = [0.1, 0.35, 1.0, 2.5]
CORRELATION = [[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]]
constructions = pytest.mark.parametrize("construction", ["pca", "bridge", "sequential"])


def sobol(dim, dtype=D):
    return qmc.Sobol(dim, seed=0, dtype=dtype)


def tensor(values):
    return torch.tensor(values, dtype=D)


def rows(motion):
    return motion._noise(torch.eye(motion.dim, dtype=D)).flatten(1)


def kernel(times):
    return torch.minimum(times[:, None], times)


@constructions
def test_uneven_times_have_the_exact_mean_and_covariance(construction):
    options = {"times": TIMES, "volatility": 2, "drift": 0.3, "construction": construction}
    motion, times = qmc.BrownianMotion(sobol(4), **options), tensor(TIMES)
    mean = motion.transform(tensor([0.5] * 4))
    a = motion.transform(torch.special.ndtr(torch.eye(4, dtype=D))) - mean
    assert_close(mean, 0.3 * times, rtol=1e-15, atol=0)
    assert_close(a.T @ a, 4 * kernel(times), rtol=1e-13, atol=0)
    assert torch.equal(motion.times, times)


@constructions
@pytest.mark.parametrize(("steps", "assets"), [(1, 1), (7, 1), (52, 1), (5, 3), (50, 3), (769, 1)])
def test_even_times_and_correlated_assets(construction, steps, assets):
    correlation, volatility = tensor(CORRELATION)[:assets, :assets], tensor([0.1, 2, 0.5])[:assets]
    options = {"volatility": volatility, "correlation": correlation, "construction": construction}
    motion = qmc.BrownianMotion(sobol(steps * assets), 3.0, **options)
    assert motion(2).shape == (2, steps, assets)
    a, times = rows(motion), torch.arange(1, steps + 1, dtype=D) * 3 / steps
    expected = torch.kron(kernel(times), correlation * volatility * volatility[:, None])
    assert_close(a.T @ a, expected, rtol=0, atol=1e-12)
    if construction == "pca":
        assert_close(a.square().sum(1), torch.linalg.eigvalsh(expected).flip(0))


@pytest.mark.parametrize("steps", [5, 770])
def test_the_closed_form_is_the_eigendecomposition(steps):
    even = qmc.BrownianMotion(sobol(steps), 2.0)
    dense = qmc.BrownianMotion(sobol(steps), times=nn.Parameter(even.times))
    assert_close(even(3), dense(3), rtol=0, atol=1e-7)
    assert (even._noise(torch.eye(steps, dtype=D)[0]) > 0).all()


@pytest.mark.parametrize("given", [False, True])
def test_long_even_grids_need_no_dense_matrix(given, monkeypatch):
    monkeypatch.setattr(torch.linalg, "eigh", None)
    times = {"times": torch.linspace(0, 1, 5001)[1:]} if given else {}
    motion = qmc.BrownianMotion(sobol(5000, torch.float32), **times)
    assert max(constant.numel() for constant in motion._constants.values()) < 20 * 5000
    x = motion(40)
    assert_close(x[20:], motion.points(20, start=20))
    variation = x.diff(dim=1).square().sum(1)
    assert (variation - 1).abs().max() < 5 * (2 / 5000) ** 0.5


def test_a_bridge_sets_the_end_and_then_the_middle():
    a = rows(qmc.BrownianMotion(sobol(8), construction="bridge"))
    assert a[:, 7].tolist() == [1, 0, 0, 0, 0, 0, 0, 0]
    assert a[:, 3].tolist() == [0.5, 0.5, 0, 0, 0, 0, 0, 0]


@constructions
def test_geometric_paths_are_the_exponential(construction):
    volatility, drift, initial = tensor([0.1, 0.4, 0.2]), tensor([0.05, 0, -1]), tensor([1, 50, 99])
    shared = {"volatility": volatility, "correlation": CORRELATION, "construction": construction}
    prices = qmc.GeometricBrownianMotion(sobol(12), 2.0, initial=initial, drift=drift, **shared)
    logs = qmc.BrownianMotion(sobol(12), 2.0, drift=drift - volatility**2 / 2, **shared)
    x = prices(2**14)
    assert_close(x, initial * logs(2**14).exp(), rtol=1e-14, atol=0)
    assert_close(x.mean(0), initial * (drift * prices.times[:, None]).exp(), rtol=2e-3, atol=0)


@constructions
def test_degenerate_models(construction):
    still = qmc.GeometricBrownianMotion(
        sobol(20), 0.08, initial=100, volatility=0, construction=construction
    )
    assert still.times[-1] == 0.08
    assert (still(8) == 100).all()
    x = qmc.BrownianMotion(sobol(8), correlation=torch.ones(2, 2), construction=construction)(8)
    assert_close(x[..., 0], x[..., 1], rtol=1e-15, atol=0)


@constructions
@pytest.mark.parametrize("even", [True, False])
def test_every_parameter_has_its_derivative(construction, even):
    def draw(time, initial, drift, volatility, rho):
        correlation = torch.eye(2, dtype=D) + rho * (1 - torch.eye(2, dtype=D))
        return qmc.GeometricBrownianMotion(
            sobol(6),
            **{"t_final" if even else "times": time},
            initial=initial,
            drift=drift,
            volatility=volatility,
            correlation=correlation,
            construction=construction,
        ).points(1)

    values = [1.5, 2.0, 0.1, 0.3, 0.4] if even else [TIMES[:3], [1, 2], [0, 0.2], [0.3, 0.5], 0.4]
    inputs = [tensor(value).requires_grad_() for value in values]
    assert torch.autograd.gradcheck(draw, inputs)
    assert_close(draw(*inputs), draw(*map(tensor, values)))


@pytest.mark.parametrize(("steps", "assets"), [(800, 1), (70, 2), (800, 2)])
def test_long_paths_have_derivatives_and_compile(steps, assets):
    options = {"correlation": tensor(CORRELATION)[:assets, :assets]}
    motion = qmc.BrownianMotion(sobol(steps * assets), **options)
    u = motion.sampler.points(1).requires_grad_()
    assert torch.autograd.gradcheck(motion.transform, u, fast_mode=True)
    compiled = torch.compile(motion.points, fullgraph=True, backend="eager")
    assert_close(compiled(2), motion.points(2))
    assert motion(0).shape == (0, steps, assets)


@constructions
def test_equal_independent_assets_have_the_right_vega(construction):
    volatility = nn.Parameter(torch.ones(2, dtype=D))
    motion = qmc.BrownianMotion(
        sobol(8), 3.0, volatility=volatility, correlation=torch.eye(2), construction=construction
    )
    rows(motion)[:, -1].square().sum().backward()
    assert_close(volatility.grad, tensor([0, 6]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t_final": 0}, "above 0"),
        ({"times": [0, 1, 2, 3]}, "leave out time 0"),
        ({"times": [1, 3, 2, 4]}, "increasing"),
        ({"times": [1, 2]}, r"times must have shape \(4,\)"),
        ({"times": TIMES, "t_final": 7}, "one of the two"),
        ({"volatility": -0.1}, "at least 0"),
        ({"volatility": [0.1, 0.2]}, "need a k x k correlation"),
        ({"initial": 0}, "above 0"),
        ({"correlation": 0.5}, "k x k"),
        ({"correlation": CORRELATION}, r"steps \* 3"),
        ({"correlation": [[2, 0], [0, 2]]}, "ones on its diagonal"),
        ({"correlation": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"construction": "haar"}, "'bridge'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        qmc.GeometricBrownianMotion(sobol(4), **arguments)


def test_pca_beats_the_sequential_construction_on_an_asian_call():
    def estimates(construction):
        base = qmc.Sobol(12, seed=0, replications=16, dtype=D)
        options = {"initial": 100, "drift": 0.05, "volatility": 0.5, "construction": construction}
        paths = qmc.GeometricBrownianMotion(base, **options)(4096)
        return (paths.mean(-1) - 100).relu().mean(-1) * tensor(-0.05).exp()

    pca, sequential = estimates("pca"), estimates("sequential")
    assert abs(pca.mean() - 13.121989) < pca.std()  # L'Ecuyer's example: 13.122
    assert pca.std() < sequential.std() / 5
