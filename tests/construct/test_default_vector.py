import hashlib
import itertools
import math
import runpy
from pathlib import Path

import numpy as np
import pytest

import torchqmc as qmc

ROOT = Path(__file__).parents[2]
VECTOR = qmc.Lattice(10_000).generating_vector.numpy()
SIZES = [2**m for m in range(10, 19)]

# Worst-case errors at SIZES of F. Y. Kuo's vector lattice-33002-1024-1048576.9125, computed from
# the LDData copy. Each row has the weights, how much worse ours may be, and the errors.
DECAYING, EQUAL = 1 / np.arange(1, 33) ** 2, np.full(100, 0.01)
# fmt: off
KUO = [
    (DECAYING, 1.0, [7.986e-2, 5.377e-2, 3.408e-2, 2.358e-2, 1.652e-2, 1.290e-2, 9.621e-3,
                     4.642e-3, 3.563e-3]),
    (DECAYING / (2 * math.pi**2), 1.0, [1.505e-3, 8.396e-4, 4.969e-4, 2.289e-4, 1.340e-4, 8.157e-5,
                                        4.488e-5, 2.799e-5, 1.363e-5]),
    (EQUAL, 1.15, [1.411e-1, 9.645e-2, 6.395e-2, 4.396e-2, 2.989e-2, 2.043e-2, 1.404e-2, 9.647e-3,
                   6.688e-3]),
    (EQUAL / (2 * math.pi**2), 1.15, [3.714e-3, 2.306e-3, 1.139e-3, 6.582e-4, 3.499e-4, 2.096e-4,
                                      1.355e-4, 7.017e-5, 4.265e-5]),
]
# fmt: on


def errors(sampler, weights):
    return np.array([qmc.quality.worst_case_error(sampler, n, weights) for n in SIZES])


def test_never_changes():
    digest = hashlib.sha256(VECTOR.astype("<i8").tobytes()).hexdigest()
    assert digest == "8b6c1d24c2de75f8bfd712ccfc985110f29094dbf3289327b8f6561e310d90d6"


def test_components_are_units():
    assert VECTOR[0] == 1
    assert (VECTOR % 2 == 1).all()


@pytest.mark.parametrize(("m", "count"), [(10, 160), (12, 640), (14, 2560), (16, 10_000)])
def test_no_two_coordinates_are_equal_or_mirrored(m, count):
    assert len(set(np.minimum(VECTOR % 2**m, -VECTOR % 2**m)[:count])) == count


@pytest.mark.parametrize(("weights", "factor", "kuo"), KUO)
def test_error_against_kuos_vector(weights, factor, kuo):
    assert (errors(qmc.Lattice(len(weights)), weights) <= factor * np.array(kuo)).all()


def test_a_random_vector_fails_the_same_comparison():
    vector = 2 * np.random.default_rng(0).integers(2**19, size=32) + 1
    assert (errors(qmc.Lattice(32, generating_vector=vector), DECAYING) > KUO[0][2]).any()


@pytest.mark.parametrize(("weights", "factor", "kuo"), KUO)
def test_the_figures_are_kuos(weights, factor, kuo, shared):
    path = shared / "files/kuo.lattice-33002-1024-1048576.9125.txt"
    sampler = qmc.Lattice(len(weights), generating_vector=np.loadtxt(path, dtype=np.int64)[2:])
    np.testing.assert_allclose(errors(sampler, weights), kuo, rtol=5e-4)


def test_the_script_gives_the_table():
    components = runpy.run_path(ROOT / "scripts/make_lattice_vector.py")["components"]
    assert list(itertools.islice(components(), 3)) == VECTOR[:3].tolist()
