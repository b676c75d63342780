"""A CUDA graph must never replay a cursor's points. Without a GPU, the capture is a mock."""

import contextlib
from unittest import mock

import pytest
import torch
from torch._subclasses import FakeTensorMode

import torchqmc as qmc
from torchqmc import pinn
from torchqmc._kernels import operators
from torchqmc._samplers import cursor

SAMPLERS = {
    "sobol": lambda: qmc.Sobol(2, seed=0),
    "gaussian": lambda: qmc.Gaussian(qmc.Sobol(2, seed=0)),
    "paths": lambda: qmc.BrownianMotion(qmc.Sobol(2, seed=0)),
    "sharded": lambda: qmc.Sharded(qmc.Sobol(2, seed=0)),
}


def capturing():
    return mock.patch.multiple(
        torch.cuda, is_initialized=lambda: True, is_current_stream_capturing=lambda: True
    )


@pytest.mark.parametrize("name", list(SAMPLERS))
def test_a_cursor_draw_is_refused_and_a_pure_one_is_not(name):
    sampler = SAMPLERS[name]()
    first = sampler(4)  # binds any shortcut
    with capturing():
        with pytest.raises(RuntimeError, match="CUDA graph"):
            sampler(4)
        assert torch.equal(sampler.points(4), first)
    assert sampler.position == 4


@pytest.mark.parametrize("kind", [pinn.Collocation, pinn.AdaptiveCollocation])
def test_fresh_collocation_points_are_refused(kind):
    points, twin = (kind(pinn.Box([0, 0], [1, 1]), 16, 8, seed=0) for _ in range(2))
    points(), twin()
    with capturing(), pytest.raises(RuntimeError, match="CUDA graph"):
        points()
    assert torch.equal(points().boundary, twin().boundary)


def test_the_compilers_operators_refuse_too():
    position = torch.tensor([3])
    with capturing(), pytest.raises(RuntimeError, match="CUDA graph"):
        cursor.advance(position, 4, 100)
    assert position.item() == 3
    with FakeTensorMode():
        words = torch.empty(1, 1, 2, dtype=torch.int64, device="cuda")
    with capturing(), pytest.raises(RuntimeError, match="CUDA graph"):
        operators.draw._init_fn(words, words, 0, position, 0, 4, 1, torch.float32)


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="this torch has no such tag")
def test_the_compiler_keeps_them_out_of_its_graphs():
    for operator in (torch.ops.torchqmc.advance, torch.ops.torchqmc.draw):
        assert torch.Tag.cudagraph_unsafe in operator.default.tags


@pytest.fixture
def cuda(device):
    if device.type != "cuda":
        pytest.skip("this needs --device cuda")
    return device


def test_a_real_graph(cuda):
    sampler = qmc.Sobol(2, seed=0, device=cuda)
    indices, graph = torch.arange(4, device=cuda), torch.cuda.CUDAGraph()
    sampler.at(indices)
    with torch.cuda.device(cuda), torch.cuda.graph(graph):
        with pytest.raises(RuntimeError, match="CUDA graph"):
            sampler(4)
        x = sampler.at(indices)
        indices += 4
    for start in (0, 4):
        graph.replay()
        assert torch.equal(x, sampler.points(4, start))


@pytest.mark.parametrize("family", [qmc.Sobol, qmc.Halton])
def test_a_real_side_stream_and_no_waiting(family, cuda):
    sampler, stream = family(2, seed=0, device=cuda), torch.cuda.Stream(cuda)
    expected, out = sampler.points(4), torch.empty(4, 2, device=cuda)
    with torch.cuda.stream(stream), contextlib.ExitStack() as stack:
        stack.callback(torch.cuda.set_sync_debug_mode, "default")
        torch.cuda.set_sync_debug_mode("error")
        torch.cuda._sleep(10**8)
        out.zero_()  # a launch on any other stream would come before this, and be lost
        sampler.points(4, out=out)
    stream.synchronize()
    assert torch.equal(out, expected)
