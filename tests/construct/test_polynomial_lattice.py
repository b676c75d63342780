import numpy as np
import pytest

import torchqmc as qmc
from torchqmc.construct import OrderWeights, polynomial_lattice
from torchqmc.construct._polynomials import coefficients, polynomial_lattice_matrices


def test_one_over_a_primitive_polynomial_is_its_shift_register_sequence():
    # z^4 + z^3 + 1 gives u[k + 4] = u[k + 3] + u[k], from 0 0 0 1.
    matrix = polynomial_lattice_matrices(2, 25, [1], 8)[0]
    assert matrix[:, 0].tolist() == [0, 0, 0, 1, 1, 1, 1, 0]
    assert matrix[:, 3].tolist() == [1, 1, 1, 1, 0, 1, 0, 1]


@pytest.mark.parametrize(("base", "modulus"), [(2, 2), (2, 37), (3, 59), (5, 438), (2, 2**70 + 9)])
def test_series_times_modulus_is_the_polynomial(base, modulus):
    divisor = coefficients(modulus, base)[::-1]
    degree = len(divisor) - 1
    polynomials = [0, 1, base**degree - 1, base**degree // 3]
    matrices = polynomial_lattice_matrices(base, modulus, polynomials, 90)
    for polynomial, matrix in zip(polynomials, matrices, strict=True):
        product = (np.convolve(matrix[:, 0], divisor)[:90] % base).tolist()
        assert sum(c * base**k for k, c in enumerate(product[:degree][::-1])) == polynomial
        assert not any(product[degree:])
        assert np.array_equal(matrix[1:, :-1], matrix[:-1, 1:])


def kernel_values(modulus, polynomial, m):
    matrix = polynomial_lattice_matrices(2, modulus, [polynomial], m)[0]
    digits = matrix @ (np.arange(2**m) >> np.arange(m)[:, None] & 1) % 2
    return np.where(digits.any(0), 2 - 3 * 0.5 ** digits.argmax(0), 2)


@pytest.mark.parametrize(("m", "modulus"), [(1, 3), (2, 7), (4, 25), (4, 31), (6, 67), (8, 283)])
def test_equals_the_naive_search(m, modulus):
    weights, products, expected = [0.9, 0.5, 0.3, 0.2], 1.0, []
    kernels = np.array([kernel_values(modulus, q, m) for q in range(1, 2**m)])
    for weight in weights:
        errors = (products * (1 + weight * kernels)).mean(1)
        expected.append(1 + int(np.argmax(errors < errors.min() + 1e-13)))
        products = products * (1 + weight * kernels[expected[-1] - 1])
    found = polynomial_lattice(4, m, weights=weights, modulus=modulus)
    assert np.array_equal(found, polynomial_lattice_matrices(2, modulus, expected, m))


def test_order_weights_that_are_a_product():
    found = polynomial_lattice(3, 7, weights=OrderWeights([0.5, 0.25, 0.125]))
    assert np.array_equal(found, polynomial_lattice(3, 7, weights=0.5))


def test_the_rule_is_a_good_net():
    net = qmc.DigitalNet(polynomial_lattice(4, 12), seed=0)
    assert net.capacity == 2**12
    assert all(qmc.quality.t_value(net, 12, coordinates=[j]) == 0 for j in range(4))
    error = qmc.quality.discrepancy(net(2**12))
    assert error < qmc.quality.discrepancy(qmc.IID(4, seed=0)(2**12)) / 5


@pytest.mark.parametrize("modulus", [21, 16, 37])
def test_bad_modulus(modulus):
    with pytest.raises(ValueError, match="irreducible polynomial of degree 4, such as 19"):
        polynomial_lattice(2, 4, modulus=modulus)


def test_bad_polynomials():
    with pytest.raises(ValueError, match="degree below"):
        polynomial_lattice_matrices(2, 25, [16], 4)
    with pytest.raises(ValueError, match="degree 1 or more"):
        polynomial_lattice_matrices(3, 2, [1], 4)
