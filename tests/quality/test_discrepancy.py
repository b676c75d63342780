import itertools
import math

import numpy as np
import pytest
import torch
from scipy.stats import qmc as scipy_qmc
from torch.utils._python_dispatch import TorchDispatchMode

import torchqmc as qmc
from torchqmc.quality import discrepancy

SCIPY = {"centered": "CD", "wrap-around": "WD", "mixture": "MD", "L2-star": "L2-star"}
KINDS = [*SCIPY, "star", "extreme"]


@pytest.fixture(params=["auto", "reference"])
def backend(request, monkeypatch):
    monkeypatch.setattr("torchqmc._kernels.discrepancy._SMALL", 0)
    with qmc.use_backend(request.param):
        yield


def points(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).random(shape))


@pytest.mark.parametrize("kind", SCIPY)
@pytest.mark.parametrize("shape", [(1, 1), (7, 1), (128, 3), (301, 9)])
def test_agrees_with_scipy(kind, shape, backend, device):
    x = points(*shape)
    found = discrepancy(x.to(device), kind, squared=kind != "L2-star")
    assert found.device == device
    assert found.item() == pytest.approx(scipy_qmc.discrepancy(x, method=SCIPY[kind]), rel=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_batches_and_squares(kind, backend, device):
    x = points(2, 3, 9, 2).to(device)
    expected = torch.stack([discrepancy(one, kind) for one in x.flatten(0, 1)]).view(2, 3)
    torch.testing.assert_close(discrepancy(x, kind), expected)
    torch.testing.assert_close(discrepancy(x, kind, squared=True), expected**2)
    assert discrepancy(x[:0], kind).shape == (0, 3)


def test_weighted_l2_star_sums_over_the_projections(backend):
    x, weights = points(40, 3), torch.tensor([0.5, 2.0, 0.1], dtype=torch.float64)
    sets = [list(u) for k in (1, 2, 3) for u in itertools.combinations(range(3), k)]
    expected = sum(weights[u].prod() * discrepancy(x[:, u], "L2-star", squared=True) for u in sets)
    torch.testing.assert_close(discrepancy(x, "L2-star", weights=weights, squared=True), expected)


@pytest.mark.parametrize("kind", ["centered", "wrap-around", "mixture"])
def test_weights_scale_each_projection(kind, backend):
    x = points(40, 2)
    a, b, both = (discrepancy(x[:, u], kind, squared=True) for u in ([0], [1], [0, 1]))
    first, second = 0.5, 3.0
    expected = first * a + second * b + first * second * (both - a - b)
    torch.testing.assert_close(discrepancy(x, kind, weights=[first, second]) ** 2, expected)
    torch.testing.assert_close(discrepancy(x, kind, weights=[1, 0]) ** 2, a)
    torch.testing.assert_close(discrepancy(x, kind, weights=1) ** 2, both)


@pytest.mark.parametrize("kind", SCIPY)
def test_derivatives(kind, backend):
    def function(x, weights):
        return discrepancy(x, kind, weights=weights)

    inputs = points(2, 4, 3).requires_grad_(), points(3).requires_grad_()
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("kind", SCIPY)
def test_gradients_agree_across_tiles_ties_and_zero_factors(kind):
    x = (points(2, 300, 3) * 8).round().div(8).requires_grad_()
    (fast,) = torch.autograd.grad(discrepancy(x, kind).sum(), x)
    with qmc.use_backend("reference"):
        (plain,) = torch.autograd.grad(discrepancy(x, kind).sum(), x)
    assert fast.isfinite().all()
    torch.testing.assert_close(fast, plain, rtol=1e-9, atol=1e-13)


def test_function_transforms():
    x = points(3, 6, 2).requires_grad_()
    torch.testing.assert_close(torch.vmap(discrepancy)(x), discrepancy(x))
    (expected,) = torch.autograd.grad(discrepancy(x).sum(), x)
    torch.testing.assert_close(torch.vmap(torch.func.grad(discrepancy))(x), expected)


def test_compiles_as_one_graph():
    x = points(6, 2).requires_grad_()
    compiled = torch.compile(discrepancy, backend="aot_eager", fullgraph=True)
    found, expected = compiled(x), discrepancy(x)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(torch.autograd.grad(found, x), torch.autograd.grad(expected, x))


def test_no_tensor_holds_all_pairs():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            self.size = max(self.size, result.numel() if torch.is_tensor(result) else 0)
            return result

    def count(tensor):
        saved.append(tensor.numel())
        return tensor

    x, saved = points(1500, 2).requires_grad_(), []
    with Largest() as largest, torch.autograd.graph.saved_tensors_hooks(count, lambda t: t):
        discrepancy(x).backward()
    assert largest.size < 1500**2 / 8
    assert sum(saved) < 20 * x.numel()


def test_threads_do_not_change_the_bits():
    x = points(1000, 4)
    serial, before = discrepancy(x), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        assert torch.equal(discrepancy(x), serial)
    finally:
        torch.set_num_threads(before)


def test_float32_points_do_not_cancel(backend):
    n = 2048
    found = discrepancy((torch.arange(n)[:, None] + 0.5) / n)
    assert found.dtype == torch.float32
    assert found.item() == pytest.approx(1 / (math.sqrt(12) * n), rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_other_inputs_and_devices(kind):
    x = points(5, 2)
    assert discrepancy(x.numpy(), kind) == discrepancy(x, kind)
    assert discrepancy(x.half(), kind).dtype == torch.float32
    assert discrepancy(x.to("meta"), kind).is_meta
    with torch.device("meta"):
        assert discrepancy(x, kind).is_cpu


def brute_force(x, kind):
    """Half-open boxes with their sides on or just past every coordinate."""
    sides = []
    for column in x.T:
        edges = np.unique([0, 1, *column, *(column + 1e-12)])
        lows = [0] if kind == "star" else edges
        sides.append([(low, high) for low in lows for high in edges if low < high])
    boxes = np.array(list(itertools.product(*sides)))
    low, high = boxes[:, None, :, 0], boxes[:, None, :, 1]
    shares = ((low <= x) & (x < high)).all(2).mean(1)
    return np.abs(shares - (high - low).prod(2)[:, 0]).max()


@pytest.mark.parametrize("kind", ["star", "extreme"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (9, 1), (6, 2), (3, 3)])
@pytest.mark.parametrize("seed", range(3))
def test_exact_kinds_equal_brute_force(kind, shape, seed, device, monkeypatch):
    monkeypatch.setattr("torchqmc.quality._boxes._CHUNK", 200)
    x = points(*shape, seed=seed)
    for case in (x, (4 * x).floor() / 4):
        found = discrepancy(case.to(device), kind).item()
        assert found == pytest.approx(brute_force(case.numpy(), kind), abs=1e-10)


def test_closed_forms_in_one_dimension():
    n = 10_000
    x = points(n, 1)
    gaps = (torch.arange(n, dtype=x.dtype) + 0.5) / n - x[:, 0].sort().values
    torch.testing.assert_close(discrepancy(x, "star"), 0.5 / n + gaps.abs().max())
    torch.testing.assert_close(discrepancy(x, "extreme"), 1 / n + gaps.max() - gaps.min())


@pytest.mark.parametrize("kind", ["star", "extreme"])
def test_exact_kinds_are_differentiable(kind):
    assert torch.autograd.gradcheck(lambda x: discrepancy(x, kind), points(6, 2).requires_grad_())


@pytest.mark.parametrize(
    ("x", "options", "error", "message"),
    [
        (torch.zeros(5), {}, ValueError, r"x\[:, None\]"),
        (torch.zeros(0, 2), {}, ValueError, "at least 1"),
        (torch.zeros(2, 2, dtype=torch.int64), {}, TypeError, "torch.int64"),
        ("points", {}, TypeError, "got str"),
        (torch.tensor([[0.5, 1.5]]), {}, ValueError, "got 1.5"),
        (torch.tensor([[math.nan]]), {}, ValueError, "got nan"),
        (torch.zeros(2, 2), {"kind": "CD"}, ValueError, "'centered'"),
        (torch.zeros(2, 2), {"weights": torch.ones(3)}, ValueError, "2 numbers"),
        (torch.zeros(2, 2), {"weights": [1, -1]}, ValueError, "at least 0"),
        (torch.zeros(2, 2), {"kind": "star", "weights": 1}, ValueError, "takes no weights"),
        (torch.zeros(512, 3), {"kind": "star"}, ValueError, "at most 511 points, got 512"),
        (torch.zeros(644, 2), {"kind": "extreme"}, ValueError, "at most 643 points"),
        (torch.zeros(99, 9999), {"kind": "star"}, ValueError, "fewer coordinates"),
        (torch.zeros(2, 500), {}, ValueError, "or float64 points"),
        (torch.full((2, 500), 0.5), {"kind": "L2-star"}, ValueError, "outside the range"),
    ],
)
def test_bad_input(x, options, error, message):
    with pytest.raises(error, match=message):
        discrepancy(x, **options)


def test_points_may_be_nested_lists():
    rows = [[0, 0.2], (0.6, 0.7)]
    points = torch.tensor(rows, dtype=torch.float64)
    assert qmc.quality.discrepancy(rows) == qmc.quality.discrepancy(points)
    with pytest.raises(TypeError, match="join them"):
        qmc.quality.discrepancy(list(points))
