"""Which backend runs, and what happens when Triton is absent, broken or wrong."""

import contextlib
import importlib
import warnings
from unittest import mock

import pytest
import torch
from torch._subclasses import FakeTensorMode

import torchqmc as qmc
from torchqmc._kernels import Kind, Output, Plan, backends, reference

pytest.importorskip("triton")

from torchqmc._kernels.gpu import check, halton, launches, points

CUDA = torch.device("cuda", 1)


@pytest.fixture(autouse=True)
def first_use(monkeypatch):
    """CPU samplers go to the Triton backend, which has checked nothing yet."""
    monkeypatch.setattr(points, "failed", set())
    monkeypatch.setattr(points, "_passed", set())
    monkeypatch.setattr(backends, "_triton_on_cpu", True)
    monkeypatch.setattr(backends, "_cpu_points", None)
    backends._load_gpu.cache_clear()
    yield
    backends._load_gpu.cache_clear()


def assert_right_points():
    for family in (qmc.Sobol, qmc.Halton):
        sampler = family(2, seed=0)
        found = torch.cat([sampler(5), sampler.at([5, 6])])
        with qmc.use_backend("reference"):
            assert torch.equal(found, sampler.points(7))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (RuntimeError("Failed to find C compiler"), "C compiler"),
        (None, "differ from the reference"),
    ],
    ids=["does not compile", "writes nothing"],
)
def test_a_failed_check_warns_once_and_falls_back(fault, message):
    assert qmc.backend("cpu") == "triton"
    with (
        mock.patch.object(launches.Launch, "run", side_effect=fault) as run,
        pytest.warns(RuntimeWarning, match=message) as caught,
    ):
        assert_right_points()
    assert (len(caught), run.call_count, qmc.backend("cpu")) == (1, 1, "reference")


def test_a_full_device_is_no_fault_of_the_kernel():
    sampler = qmc.Sobol(2, seed=0)
    with (
        mock.patch.object(launches.Launch, "run", side_effect=torch.OutOfMemoryError),
        pytest.raises(torch.OutOfMemoryError),
    ):
        sampler(4)
    assert (sampler.position, qmc.backend("cpu")) == (0, "triton")


def test_no_triton_is_no_fault():
    with (
        mock.patch.object(importlib.util, "find_spec", return_value=None),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("error")
        assert_right_points()
    assert qmc.backend("cpu") == "reference"


def test_a_broken_triton_warns_once():
    with (
        mock.patch.object(importlib, "import_module", side_effect=OSError("no libtriton")),
        pytest.warns(RuntimeWarning, match="no libtriton") as caught,
    ):
        assert_right_points()
    assert (len(caught), qmc.backend("cpu")) == (1, "reference")


def test_the_backend_of_each_device():
    with mock.patch.multiple(torch.cuda, is_available=lambda: True, current_device=lambda: 1):
        assert [qmc.backend(name) for name in ("cuda", "mps", "xpu")] == [
            "triton",
            *["reference"] * 2,
        ]
        points.failed.add(CUDA)
        assert [qmc.backend(name) for name in ("cuda", "cuda:0")] == ["reference", "triton"]
        with qmc.use_backend("reference"):
            assert qmc.backend("cuda:0") == "reference"
    with mock.patch.object(torch.cuda, "is_available", return_value=False):
        assert qmc.backend("cuda:0") == "reference"


def test_only_real_cuda_tensors_reach_triton():
    with FakeTensorMode():
        fake = torch.empty(1, device=CUDA)
    assert backends.point_kernels(False, fake) is reference
    assert backends.point_kernels(False, torch.empty(1, device="meta")) is reference
    with mock.patch.object(backends, "Tensor", type(fake)):
        assert backends.point_kernels(False, fake) is points


@pytest.mark.parametrize(("output", "ulps"), [(Output.CENTRED, 0), (Output.NORMAL, 8)])
def test_the_comparison_is_as_strict_as_the_promise(output, ulps, dtype):
    expected = torch.tensor([0.5, -1.5], dtype=dtype)
    ulp = torch.tensor([0.5, 0], dtype=dtype) * torch.finfo(dtype).eps
    check.compare(expected + ulps * ulp, expected, output)
    for wrong in (expected + (ulps + 1) * ulp, expected * torch.nan):
        with pytest.raises(ArithmeticError):
            check.compare(wrong, expected, output)


@pytest.fixture
def second_gpu(monkeypatch):
    """Fake tensors on `cuda:1`, with a log of the checks and launches and their current device."""
    log, current = mock.Mock(capturing=False, events=[]), [0]

    @contextlib.contextmanager
    def guard(index):
        current.append(index)
        try:
            yield
        finally:
            current.pop()

    def note(name):
        return lambda *arguments: log.events.append((name, current[-1]))

    monkeypatch.setattr(torch.cuda, "device", guard)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: log.capturing)
    monkeypatch.setattr(launches.Launch, "run", note("launch"))
    monkeypatch.setattr(check, "check_range", note("check"))
    monkeypatch.setattr(check, "check_gather", note("check"))
    with FakeTensorMode():
        log.plan = lambda kind: Plan(
            kind, *torch.empty(2, 1, 104, 2, dtype=torch.int64, device=CUDA)
        )
        yield log
    assert current == [0]


def test_one_check_then_one_launch_a_draw_on_the_plans_device(second_gpu):
    plan = second_gpu.plan(Kind.XOR)
    for n in (4, 1000):
        assert points.draw(plan, 0, (n, 2), 1, torch.float32).device == CUDA
    assert points.gather(plan, torch.arange(3, device=CUDA), 1, torch.float32).device == CUDA
    assert second_gpu.events == [
        (name, 1) for name in ("check", "launch", "launch", "check", "launch")
    ]


def test_nothing_waits_during_a_capture(second_gpu, monkeypatch):
    """The check and Halton's lists both read the device, which a capture forbids."""
    monkeypatch.setattr(halton, "_make", None)
    monkeypatch.setattr(reference, "draw", lambda *arguments: "reference")
    plan, second_gpu.capturing = second_gpu.plan(Kind.HALTON), True
    assert points.draw(plan, 0, (4, 2), 1, torch.float32) == "reference"
    for run in (check.check_range, check.check_gather):
        points._passed.add((run, Kind.HALTON, 1, torch.float32, CUDA))
    assert points.draw(plan, 0, (4, 2), 1, torch.float32).shape == (4, 2)
    assert second_gpu.events == [("launch", 1)]
