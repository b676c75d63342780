"""Words to uniforms and normals, at the edges."""

import mpmath
import numpy as np
import pytest
import torch

import torchqmc as qmc
from torchqmc import _kernels
from torchqmc._kernels import Kind, Output, Plan, reference
from torchqmc._kernels.cpu import points as cpu

BACKENDS = pytest.mark.parametrize("backend", ["auto", "reference"])


def convert(words, output, dtype):
    keys = np.array(words, dtype=np.uint64)[None, None]
    plan = Plan.build(Kind.XOR, keys * 0, keys, torch.device("cpu"))
    return _kernels.draw(plan, 0, (1, len(words)), int(output), dtype)[0]


def ulps(found, exact):
    spacing = np.spacing(np.abs(exact).astype(found.dtype))
    return np.abs((found.astype(exact.dtype) - exact) / spacing).max()


@BACKENDS
def test_extreme_words(backend, dtype):
    edge = torch.finfo(dtype).eps / 2
    with qmc.use_backend(backend):
        exact, centred, normal = (convert([0, 2**64 - 1], output, dtype) for output in Output)
    assert exact.tolist() == [0, 1 - edge]
    assert centred.tolist() == [edge, 1 - edge]
    assert normal[1] == -normal[0]
    assert torch.allclose(normal.double(), torch.special.ndtri(centred.double()), 8 * edge, 0)
    for half in (torch.float16, torch.bfloat16):
        rounded = qmc.Sobol(1)._round(centred.float(), half)
        assert rounded[1] < 1
        assert rounded[0] > 0 or dtype == torch.float64  # half precision starts from float32


def test_every_float32_quantile():
    u = (torch.arange(2**22, dtype=torch.float32) + 0.5) * 2**-23
    exact = torch.special.ndtri(u.double()).numpy()
    fast, plain = cpu.normal_quantile(u), reference.normal_quantile(u)
    assert max(ulps(fast.numpy(), exact), ulps(plain.numpy(), exact)) <= 6
    assert ulps(fast.numpy(), plain.numpy()) <= 8
    assert torch.equal(cpu.normal_quantile(1 - u), -fast)


def test_float64_quantiles_into_the_tails():
    cells = torch.cat(
        [2 ** torch.linspace(0, 51, 400).double(), 2**51 - 2 ** torch.arange(50.0).double()]
    )
    u = (cells.floor() - 0.5) * 2.0**-52
    with mpmath.workdps(40):
        exact = np.array(
            [float(mpmath.sqrt(2) * mpmath.erfinv(2 * mpmath.mpf(p) - 1)) for p in u.tolist()]
        )
    assert max(ulps(backend.normal_quantile(u).numpy(), exact) for backend in (cpu, reference)) <= 4
    many = qmc.IID(1, seed=0, dtype=torch.float64)(2**18)
    assert ulps(cpu.normal_quantile(many).numpy(), reference.normal_quantile(many).numpy()) <= 8


def test_the_general_quantile_goes_beyond_the_fit(dtype):
    u = torch.full((2048,), 0.3, dtype=dtype)
    u[:3] = torch.tensor([1e-30, 0, 1])
    z = _kernels.normal_quantile(u)
    assert torch.equal(z[:3], torch.special.ndtri(u[:3]))
    assert torch.equal(z[3:5], _kernels.normal_quantile(u[3:5]))


@pytest.mark.parametrize("family", [qmc.Sobol, qmc.Lattice, qmc.Halton, qmc.IID])
def test_float32_never_touches_a_face(family, device):
    for seed in range(8):
        sampler = family(64, seed=seed, device=device)
        low, high = sampler.points(2**16).aminmax()
        assert 0 < low < high < 1
        assert qmc.Gaussian(sampler).points(2**16).sum().isfinite()


def test_bfloat16_normals_reach_the_tails(device):
    z = qmc.Gaussian(qmc.Sobol(1, seed=0, dtype=torch.bfloat16, device=device))(2**16)
    assert z.isfinite().all()
    assert z.min() < -4 < 4 < z.max()


@pytest.mark.parametrize("family", [qmc.Sobol, qmc.Lattice, qmc.Halton])
def test_the_origin_has_no_normal_quantile(family, device):
    normals = qmc.Gaussian(family(2, scramble=False, device=device))
    for call in (lambda: normals(4), lambda: normals.at([3, 0])):
        with pytest.raises(ValueError, match="scramble=True, or start at 1"):
            call()
    assert normals.position == 0
    assert normals.points(4, start=1).isfinite().all()
