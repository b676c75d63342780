"""The compiled path kernels against their torch twins, at every alignment of the tiles."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchqmc as qmc
from torchqmc._kernels import paths
from torchqmc._transforms import constructions


def normals(*shape, dtype):
    return torch.randn(
        shape, dtype=dtype, generator=torch.Generator().manual_seed(math.prod(shape))
    )


def links(steps, dtype, bridge):
    places, levels = constructions.bridge_links(steps)
    if not bridge:
        places, levels = constructions.sequential_links(steps), None
    times = constructions.even_grid(steps).square().to(dtype)
    return paths.Links(places, constructions.link_weights(times, places), levels)


def check(function, z):
    with qmc.use_backend("reference"):
        expected = function(z, False)
    before, guarded = z.clone(), torch.cat([z, torch.full_like(z[:1], 7)])
    assert_close(function(z, False), expected)
    assert torch.equal(z, before)
    assert function(guarded[:-1], True).data_ptr() == guarded.data_ptr()
    assert_close(guarded[:-1], expected)
    assert (guarded[-1] == 7).all()


@pytest.mark.parametrize("dim", [*range(1, 19), 31, 52, 100])
def test_kernels_match_their_twins(dim, dtype):
    scale, offset, initial = normals(3, dim, dtype=dtype) / 4
    matrix = normals(dim, dim, dtype=dtype) / dim**0.5
    for n in (1, 7, 48, 101):
        z = normals(n, dim, dtype=dtype)
        for last in (paths.Finish(scale[0]), paths.Finish(scale, offset, initial)):
            check(lambda z, reuse, last=last: paths.finish(z, last, reuse), z)
            check(lambda z, reuse, last=last: paths.linear(z, matrix, last, reuse), z)
            for assets in [k for k in (1, 3) if dim % k == 0]:
                table = links(dim // assets, dtype, bridge=n != 7)
                check(lambda z, reuse, t=table, last=last: paths.chain(z, t, last, reuse), z)


def test_the_exponential_is_right_from_underflow_to_overflow(dtype):
    info = torch.finfo(dtype)
    x = torch.linspace(-1.2, 1.2, 100001, dtype=dtype) * math.log(info.max)
    x = torch.cat([x, x / 100, x.new_tensor([0, math.inf, -math.inf, math.nan, 1e30, -1e30])])
    found = paths.finish(x[:, None], paths.Finish(initial=x.new_ones(())), False)[:, 0]
    expected = x.double().exp().to(dtype)
    assert_close(found, expected, rtol=2 * info.eps, atol=info.tiny * info.eps, equal_nan=True)


@pytest.mark.parametrize("construction", ["pca", "bridge"])
def test_threads_change_no_bit(construction):
    sampler = qmc.GeometricBrownianMotion(qmc.Sobol(53, seed=0), construction=construction)
    serial, before = sampler.points(9001), torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        assert torch.equal(sampler.points(9001), serial)
    finally:
        torch.set_num_threads(before)


def test_layouts_that_the_kernels_cannot_read_go_to_torch():
    z, matrix, column = (normals(*shape, dtype=torch.float64) for shape in [(5, 4), (4, 2), (5, 1)])
    assert_close(paths.linear(z, matrix, paths.Finish(column), False), z @ matrix * column)
    assert_close(paths.finish(z.T, paths.Finish(None, column[:, 0]), True), z.T + column[:, 0])
