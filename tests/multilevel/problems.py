"""Hierarchies and models whose answers are known."""

import math

import torch

import torchqmc as qmc

# Peherstorfer, Willcox and Gunzburger (2016), the Ishigami function and two cheaper forms.
COSTS = [1, 0.05, 0.001]
CORRELATIONS = [1, 0.9997360627, 0.946538946]
MEAN = 2.5
VARIANCE = 1 / 2 + 25 / 8 + 0.1 * math.pi**4 / 5 + 0.01 * math.pi**8 / 18


def ishigami(a, b, power):
    return lambda z: z[:, 0].sin() * (1 + b * z[:, 2] ** power) + a * z[:, 1].sin() ** 2


MODELS = [ishigami(5, 0.1, 4), ishigami(4.75, 0.1, 4), ishigami(3, 0.9, 2)]


def box(family, seed, **options):
    return qmc.Uniform(family(3, seed=seed, dtype=torch.float64, **options), -math.pi, math.pi)


def cube(family, seed, dim=2, **options):
    return family(dim, seed=seed, **{"dtype": torch.float64} | options)


def copies(family, seed, dim, width):
    """`width` independent randomisations of one point set, as `x.unflatten(1, (dim, width))`."""
    vector = [z for z in (1, 433461, 315689)[:dim] for _ in range(width)]
    options = {"generating_vector": vector} if family is qmc.Lattice else {}
    return cube(family, seed, dim * width, **options)


def approximation(level, x):
    """exp(x_0) + 2^-level x_1, so the bias of the mean is 2^-(level + 1)."""
    return x[:, 0].exp() + 0.5**level * x[:, 1]


def halving(level, x):
    return approximation(level, x), approximation(level - 1, x)


def doubling(level):
    return 2**level


def exact(statistic, level=math.inf):
    mean = math.e - 1 + 0.5**level / 2
    variance = (math.e**2 - 1) / 2 - (math.e - 1) ** 2 + 0.25**level / 12
    named = {"mean": mean, "variance": variance, "std": math.sqrt(variance)}
    return named[statistic] if statistic in named else mean + statistic * named["std"]
