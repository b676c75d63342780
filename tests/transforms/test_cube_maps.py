"""Uniform, Tent, Kumaraswamy and Antithetic."""

import pytest
import torch
from torch import distributions as td
from torch.testing import assert_close

import torchqmc as qmc
from torchqmc._transforms.antithetic import is_paired

D = torch.float64


def sobol(dim=2, **options):
    return qmc.Sobol(dim, seed=0, dtype=D, **options)


def test_a_negative_box_holds_its_points(dtype):
    x = qmc.Uniform(qmc.Sobol(2, seed=0, dtype=dtype), [-3, 1], [-2, 2])(4096)
    assert_close(x.amin(0), x.new_tensor([-3, 1]), rtol=0, atol=1 / 4096)
    assert ((x >= x.new_tensor([-3, 1])) & (x <= x.new_tensor([-2, 2]))).all()
    with pytest.raises(ValueError, match="swap"):
        qmc.Uniform(sobol(), 1, 0)


def test_the_tent_speeds_up_a_lattice():
    def error(wrap):
        x = wrap(qmc.Lattice(2, seed=0, replications=8, dtype=D))(2**12)
        return (x.square().prod(-1).mean(-1) - 1 / 9).square().mean().sqrt()

    assert error(qmc.Tent) < error(lambda s: s) / 30


def test_kumaraswamy_inverts_its_distribution_function_in_both_tails():
    u = torch.tensor([[1e-200, 1e-20], [0.3, 0.7], [1 - 1e-9, 1 - 1e-9]], dtype=D)
    a, b = torch.tensor([[2, 0.5], [3, 5]], dtype=D)
    x = qmc.Kumaraswamy(sobol(), a, b).transform(u)
    assert_close(b * torch.log1p(-(x**a)), torch.log1p(-u), rtol=1e-12, atol=0)
    with pytest.raises(ValueError, match="b must be above 0"):
        qmc.Kumaraswamy(sobol(), 1, [1, 0])


def test_kumaraswamy_has_derivatives_at_the_origin_too():
    inputs = torch.tensor([[2, 0.5], [3, 0.5]], dtype=D, requires_grad=True)
    assert torch.autograd.gradcheck(lambda p: qmc.Kumaraswamy(sobol(scramble=False), *p)(4), inputs)


def test_pairs_are_exact_mirror_images():
    u, z = qmc.Antithetic(sobol())(64), qmc.Gaussian(qmc.Antithetic(sobol()))(64)
    assert torch.equal(u[0::2], sobol()(32))
    assert torch.equal(u[1::2], 1 - u[0::2])
    assert torch.equal(z[1::2], -z[0::2])


@pytest.mark.parametrize(
    "wrap",
    [
        lambda s: qmc.Gaussian(s, 3.0, [[1, 1], [1, 1]]),
        lambda s: qmc.GeometricBrownianMotion(s, initial=5, construction="bridge"),
        lambda s: qmc.Uniform(s, 2, 5),
        lambda s: qmc.Gaussian(qmc.Kumaraswamy(s, 2, 3)),
        lambda s: qmc.Marginals(s, td.Gamma(2.0, 1.0)),
    ],
)
def test_mirroring_outside_a_transform_is_mirroring_inside(wrap):
    outside = qmc.Antithetic(wrap(sobol()))
    x = outside(16)
    assert torch.equal(x, wrap(qmc.Antithetic(sobol()))(16))
    assert_close(outside.transform(x[0::2]), x[1::2])


def test_a_tent_is_mirrored_after_its_fold():
    x = qmc.Antithetic(qmc.Tent(sobol()))(16)
    assert torch.equal(x[0::2], 1 - x[1::2])


def test_a_finite_set_doubles_and_keeps_its_own_cursor():
    lattice = qmc.Lattice(2, size=101, generating_vector=[1, 12], seed=0)
    lattice.seek(1)
    sampler = qmc.Antithetic(lattice)
    assert (sampler.capacity, sampler.position) == (202, 2)
    assert torch.equal(sampler(200)[0::2], lattice(100))
    with pytest.raises(ValueError, match="capacity of 202"):
        sampler(1)


def test_the_mirrored_origin_has_no_normal():
    for sampler in (
        qmc.Gaussian(qmc.Antithetic(sobol(scramble=False))),
        qmc.Antithetic(qmc.Gaussian(qmc.Kumaraswamy(sobol(scramble=False), 2, 2))),
        qmc.Antithetic(qmc.Marginals(sobol(scramble=False), td.Exponential(1.0))),
    ):
        with pytest.raises(ValueError, match="face of the cube"):
            sampler.points(1, start=1)
        assert sampler.points(4, start=2).isfinite().all()


def test_estimators_can_see_the_pairs():
    assert is_paired(qmc.Gaussian(qmc.Antithetic(sobol())).spawn(1))
    assert not is_paired(qmc.Gaussian(sobol()))


def test_misuse_is_refused():
    with pytest.raises(ValueError, match="already"):
        qmc.Antithetic(qmc.Gaussian(qmc.Antithetic(sobol())))
    with pytest.raises(ValueError, match=r"Sharded\(Antithetic"):
        qmc.Antithetic(qmc.Sharded(sobol()))
    with pytest.raises(ValueError, match="upgrade"):
        qmc.Antithetic(sobol()).set_extra_state(torch.tensor([2, 0]))
