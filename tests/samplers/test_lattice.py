import numpy as np
import pytest
import torch

import torchqmc as qmc

F64 = torch.float64


def plain(dim=3, **options):
    return qmc.Lattice(dim, scramble=False, dtype=F64, **options)


def test_first_points():
    x = plain(2, generating_vector=[1, 182667])(8) * 8
    assert x.tolist() == [[0, 0], [4, 4], [2, 6], [6, 2], [1, 3], [5, 7], [3, 1], [7, 5]]


@pytest.mark.parametrize("order", ["natural", "gray", "linear"])
def test_every_power_of_two_is_a_lattice(order):
    sampler = plain(order=order)
    for n in (1, 2, 64, 1024):
        x = sampler.points(n)
        wanted = torch.arange(n)[:, None] * sampler.generating_vector % n / n
        assert torch.equal(x[x[:, 0].argsort()], wanted.double())


def test_orders():
    index = torch.arange(300)
    assert torch.equal(plain(order="gray")(300), plain().at(index ^ (index >> 1)))
    assert (plain(1, order="linear")(8)[:, 0] * 8).tolist() == [0, 4, 2, 6, 1, 3, 5, 7]
    assert (plain(1, order="linear", size=8)(8)[:, 0] * 8).tolist() == list(range(8))
    assert torch.equal(plain(size=256)(256), plain()(256))


@pytest.mark.parametrize("size", [101, 1000, 2**31 + 11, 2**40 - 87])
def test_any_modulus_is_exact(size):
    z = [1, 12, size - 7, size // 3]
    indices = [0, 1, 50, size // 2, size - 1]
    wanted = torch.tensor([[i * c % size / size for c in z] for i in indices], dtype=F64)
    assert torch.equal(plain(4, generating_vector=z, size=size).at(indices), wanted)
    shifted = qmc.Lattice(4, generating_vector=z, size=size, seed=0, dtype=F64).at(indices)
    assert ((shifted - shifted[0] - wanted + 0.5) % 1 - 0.5).abs().max() < 1e-15


def test_the_shift_is_the_only_randomisation():
    x = qmc.Lattice(3, seed=1, dtype=F64)(512)
    assert torch.equal((x - x[0]) % 1, plain()(512))


def test_a_periodic_integrand_converges_quickly():
    def error(sampler):
        x = sampler(sampler.capacity)
        return (1 + 6 * (x * x - x + 1 / 6)).prod(-1).mean(-1).sub(1).square().mean().sqrt()

    options = {"size": 101, "replications": 32, "seed": 0, "dtype": F64}
    bad = error(qmc.Lattice(2, generating_vector=[1, 51], **options))
    assert error(qmc.Lattice(2, **options)) < bad / 10


def test_the_default_vector():
    z = qmc.Lattice(10_000).generating_vector.numpy() % 2**16
    assert len(np.unique(np.minimum(z, 2**16 - z))) == 10_000
    assert qmc.Lattice(1).capacity >= 2**24


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": 10**6}, "pass a generating_vector"),
        ({"generating_vector": [1]}, "has 1 components, and dim=2"),
        ({"generating_vector": [1, 2.5]}, r"generating_vector\[1\] must be a whole number"),
        ({"generating_vector": [1, 202], "size": 101}, "202 is a multiple of the size 101"),
        ({"size": 101, "order": "gray"}, "needs a power of two"),
        ({"size": 2**24 + 1}, "pass a generating_vector"),
        ({"size": 0}, "size must be at least 1"),
        ({"scramble": "owen"}, "scramble must be one of True, False"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        qmc.Lattice(**{"dim": 2, **options})
