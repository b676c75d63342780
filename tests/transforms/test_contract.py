"""The Sampler contract, and torch's machinery, on every transform."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import distributions as td
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

import torchqmc as qmc

DIM = 6
COVARIANCE = [[1.0 * (i == j) + 0.5 ** abs(i - j) for j in range(DIM)] for i in range(DIM)]
ASSETS = {"correlation": [[1, 0.4], [0.4, 1]], "volatility": [0.2, 0.5], "drift": [0.1, -0.1]}
with torch.device("cpu"):
    LAWS = [
        td.Gamma(2.0, 3.0),
        td.Poisson(4.0),
        td.Normal(1.0, 2.0),
        td.Categorical(torch.tensor([0.2, 0.3, 0.5])),
        td.TransformedDistribution(td.Exponential(2.0), td.AffineTransform(1.0, -2.0)),
        td.Bernoulli(0.3),
    ]
MAKERS = {
    "uniform": lambda s: qmc.Uniform(s, -1, [1, 2, 3, 4, 5, 6]),
    "standard": qmc.Gaussian,
    "diagonal": lambda s: qmc.Gaussian(s, 0.3, [1, 2, 3, 4, 5, 6]),
    "pca": lambda s: qmc.Gaussian(s, 0.3, COVARIANCE),
    "cholesky": lambda s: qmc.Gaussian(s, 0.3, COVARIANCE, decomposition="cholesky"),
    "motion": lambda s: qmc.BrownianMotion(s, 0.7, drift=0.1),
    "bridge": lambda s: qmc.BrownianMotion(s, 0.7, construction="bridge"),
    "sequential": lambda s: qmc.BrownianMotion(s, construction="sequential", **ASSETS),
    "geometric": lambda s: qmc.GeometricBrownianMotion(s, initial=[1, 2], **ASSETS),
    "tent": qmc.Tent,
    "kumaraswamy": lambda s: qmc.Kumaraswamy(s, 0.8, 1.3),
    "marginals": lambda s: qmc.Marginals(s, LAWS),
    "antithetic": qmc.Antithetic,
    "over-antithetic": lambda s: qmc.Gaussian(qmc.Antithetic(s), 1.0, 2.0),
    "under-antithetic": lambda s: qmc.Antithetic(qmc.GeometricBrownianMotion(s, **ASSETS)),
    "composed": lambda s: qmc.Gaussian(qmc.Kumaraswamy(s, 0.8, 0.8)),
}


@pytest.fixture(params=MAKERS)
def kind(request):
    return request.param


@pytest.fixture
def make(kind):
    return lambda seed=1, **options: MAKERS[kind](qmc.Sobol(DIM, seed=seed, **options))


def test_points_are_a_function_of_the_index(make, dtype, device):
    sampler = make(dtype=dtype, device=device)
    limits = {"rtol": 0, "atol": 0} if device.type == "cpu" else {}
    whole = sampler.points(70)
    assert (whole.shape, whole.dtype, whole.device) == ((70, *sampler.event_shape), dtype, device)
    assert whole.is_contiguous()
    assert_close(torch.cat([sampler(n) for n in (3, 0, 5, 1, 61)]), whole, **limits)
    assert sampler.position == 70
    assert_close(sampler.points(4, start=7), whole[7:11], **limits)
    indices = torch.tensor([[69, 0], [3, 3]])
    assert_close(sampler.at(indices), whole[indices], **limits)
    for out in (torch.empty_like(whole), torch.empty_like(whole.repeat_interleave(2, 0))[::2]):
        assert sampler.points(70, out=out) is out
        assert_close(out, whole, **limits)


def test_replications_extend_and_spawn_differs(make):
    one, three = make(), make(replications=3)
    assert three(0).shape == (3, 0, *one.event_shape)
    points = three.points(9, start=1)
    assert_close(points[0], one.points(9, start=1))
    assert not torch.equal(points[0], points[1])
    one(5)
    child = one.spawn(1)
    assert (child.position, one.position) == (0, 5)
    assert torch.equal(child(8), one.spawn(1)(8))
    assert not torch.equal(child.points(8), one.points(8))


def test_capacity(make):
    sampler = make()
    sampler.seek(sampler.capacity - 2)
    with pytest.raises(ValueError, match="capacity"):
        sampler(3)
    assert sampler(2).isfinite().all()


def test_transform_is_the_map_of_a_draw_and_leaves_its_input(make, kind, dtype):
    sampler = make(dtype=dtype)
    u = sampler.sampler.points(16)
    before = u.clone()
    paired = isinstance(sampler, qmc.Antithetic)
    assert_close(sampler.transform(u), sampler.points(32)[1::2] if paired else sampler.points(16))
    assert torch.equal(u, before)
    assert_close(sampler.transform(u[3]), sampler.transform(u)[3])
    with pytest.raises(ValueError, match="shape of u"):
        sampler.transform(u[..., :-1])


def test_state_copies_and_pickles_resume(make):
    sampler, other, file = make(), make(seed=2), io.BytesIO()
    sampler(5)
    torch.save(sampler.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    twins = [other, copy.deepcopy(sampler), pickle.loads(pickle.dumps(sampler))]
    expected = sampler(4)
    assert all(torch.equal(twin(4), expected) for twin in twins)


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_precision_rounds_once_and_damages_nothing(make, half):
    sampler = make().to(half)
    points = sampler.points(64)
    assert_close(points, make().points(64).to(half), rtol=0.01, atol=0)
    assert torch.equal(sampler.double().points(64), make(dtype=torch.float64).points(64))


def test_reference_backend_agrees_even_under_autocast(make, dtype):
    sampler = make(dtype=dtype)
    expected = sampler.points(50)
    with qmc.use_backend("reference"), torch.autocast("cpu", dtype=torch.bfloat16):
        assert_close(make(dtype=dtype).points(50), expected)


def test_another_default_device(make):
    with torch.device("meta"):
        points = make(device="cpu")(8)
        assert make()(8).is_meta
    assert torch.equal(points, make()(8))
    assert make().to("meta")(8).is_meta


def test_fake_tensors(make):
    real = make()
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert real.points(8).shape == make()(8).shape == (8, *real.event_shape)


def test_inference_mode_then_training(make):
    with torch.inference_mode():
        sampler = make()
        sampler(4)
    x = sampler.sampler.points(4).requires_grad_()
    sampler.transform(x).sum().backward()
    assert x.grad.isfinite().all()


def test_compiled_draws_advance_without_recompiling(make):
    sampler, graphs = make(), []
    torch.compiler.reset()
    draw = torch.compile(sampler, fullgraph=True, backend=lambda g, _: graphs.append(g) or g)
    assert_close(torch.cat([draw(3) for _ in range(3)]), make().points(9))
    assert (len(graphs), sampler.position) == (1, 9)


def test_vmap_and_both_modes_of_differentiation(make):
    sampler = make(dtype=torch.float64)
    u = sampler.sampler.points(3)
    assert_close(torch.func.vmap(sampler.transform)(u), sampler.transform(u))
    assert torch.autograd.gradcheck(sampler.transform, u.requires_grad_(), check_forward_ad=True)


def test_threads_draw_the_serial_values():
    sampler = qmc.GeometricBrownianMotion(qmc.Sobol(52, seed=0), construction="bridge")
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(lambda k: sampler.points(999, 999 * k), range(8)))
    assert torch.equal(torch.cat(parts), sampler.points(8 * 999))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda s: qmc.Kumaraswamy(s, 0.01, 0.01),
        lambda s: qmc.Tent(qmc.Tent(s)),
        lambda s: qmc.Antithetic(qmc.Tent(qmc.Kumaraswamy(s, 0.01, 1))),
        lambda s: qmc.Marginals(s, td.Beta(0.01, 0.01)),
        lambda s: qmc.Uniform(s, 1 - 1e-6, 1),
    ],
)
def test_randomised_points_stay_inside_the_cube(wrap, dtype):
    sampler = wrap(qmc.Sobol(2, seed=0, dtype=dtype))
    u = sampler(4096)
    assert ((u > 0) & (u < 1)).all()
    assert qmc.Gaussian(sampler)(4096).isfinite().all()


def test_only_the_cube_can_be_mapped(kind):
    if kind not in ("antithetic", "under-antithetic"):
        with pytest.raises(ValueError, match="maps the unit cube"):
            MAKERS[kind](qmc.Gaussian(qmc.Sobol(DIM)))
    with pytest.raises(TypeError, match=r"qmc\.Sampler"):
        MAKERS[kind](qmc.Sobol)


def test_parameters_are_shared_saved_and_read_at_each_draw():
    mean = nn.Parameter(torch.zeros(2))
    sampler = qmc.Gaussian(qmc.Sobol(2, seed=0), mean, 2.0)
    child, before = sampler.spawn(0), sampler.spawn(0).points(4)
    assert list(sampler.parameters()) == [mean]
    assert "mean" in sampler.state_dict()
    with torch.no_grad():
        mean += 1
    assert_close(child.points(4), before + 1)
    with pytest.raises(AttributeError, match="constant"):
        sampler.covariance = 3.0


def test_gradients_pass_through_out():
    volatility = nn.Parameter(torch.tensor(2.0))
    sampler = qmc.BrownianMotion(qmc.Sobol(4, seed=0), volatility=volatility)
    out = sampler.points(8, out=torch.empty(8, 4))
    out.sum().backward()
    assert_close(volatility.grad, out.detach().sum() / 2)


def test_a_seed_keeps_its_points(make, kind, fixtures):
    stored = torch.load(fixtures / "transforms_v1.pt", weights_only=True)
    sampler = make(seed=99, dtype=torch.float64)
    assert stored["version"] == 1
    for state, points in stored[kind]:
        sampler.load_state_dict(state)
        assert_close(sampler(3), points, rtol=1e-12, atol=1e-13)
