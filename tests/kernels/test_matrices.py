import numpy as np
import pytest

from torchqmc._kernels.cpu import matrices as cpu
from torchqmc._kernels.hashing import random_words
from torchqmc._kernels.reference import matrices as reference
from torchqmc._samplers.binary import to_digits


@pytest.mark.parametrize("backend", [cpu, reference])
@pytest.mark.parametrize(("rows", "columns", "dim"), [(64, 52, 300), (5, 3, 1)])
def test_the_product_is_that_of_the_digits(backend, rows, columns, dim):
    left = random_words(0, 0, 3, rows, dim)
    right = random_words(1, 0, columns, dim) << np.uint64(64 - rows)
    for factor, product in zip(left, backend.multiply(left, right), strict=True):
        wanted = to_digits(factor, 64) @ to_digits(right, rows) % 2
        assert np.array_equal(to_digits(product, 64), wanted)
