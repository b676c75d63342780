"""The contract suite's cases for the families beyond Sobol', lattice, Halton and IID."""

from functools import partial

import numpy as np

import torchqmc as qmc
from torchqmc._kernels.hashing import random_words


def random_net(dim, *, base, columns, interlace=1, **options):
    """Random matrices, made invertible by a unit upper triangle on top."""
    digits = (random_words(0, 0, dim * interlace, columns + 2, columns) % base).astype(np.int64)
    digits[:, :columns] = np.triu(digits[:, :columns], 1) + np.eye(columns, dtype=np.int64)
    return qmc.DigitalNet(digits, base=base, interlace=interlace, **options)


def stratified(dim, **options):
    return qmc.Stratified([70, 3, 1, 5, *[2] * dim][:dim], **options)


def padded(make):
    return lambda dim, **options: qmc.Padded(make(2 if dim > 1 else 1, **options), dim)


CASES = {
    "net-2": partial(random_net, base=2, columns=10),
    "net-3-gray": partial(random_net, base=3, columns=7, order="gray"),
    "net-5-shift": partial(random_net, base=5, columns=22, scramble="shift"),
    "net-3-interlaced-owen": partial(random_net, base=3, columns=9, interlace=2, scramble="owen"),
    "net-65521-owen": partial(random_net, base=65521, columns=3, scramble="owen"),
    "faure": qmc.Faure,
    "faure-plain": partial(qmc.Faure, scramble=False),
    "niederreiter": qmc.Niederreiter,
    "niederreiter-3-interlaced": partial(qmc.Niederreiter, base=3, interlace=3),
    "kronecker": qmc.Kronecker,
    "kronecker-plain": partial(qmc.Kronecker, scramble=False),
    "hammersley": partial(qmc.Hammersley, size=1000),
    "hammersley-plain": partial(qmc.Hammersley, size=1000, scramble=False),
    "latin": partial(qmc.LatinHypercube, size=1000),
    "latin-huge": partial(qmc.LatinHypercube, size=2**40 - 3),
    "latin-plain": partial(qmc.LatinHypercube, size=1000, scramble=False),
    "stratified": stratified,
    "stratified-plain": partial(stratified, scramble=False),
    "padded-sobol": padded(qmc.Sobol),
    "padded-faure": padded(partial(qmc.Faure, base=3)),
    "padded-hammersley": padded(partial(qmc.Hammersley, size=100)),
}
DIM_DEPENDENT = {"faure"}  # its base grows with the dimension
