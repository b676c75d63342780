"""Integrands on the unit cube with known integrals, for the coverage benchmark.

The six families are Genz's, at d=3. Keister's integral is pi^(d/2) 1F1(d/2; 1/2; -1/4).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

C = torch.tensor([1.5, 2.0, 2.5], dtype=torch.float64)
W = torch.tensor([0.3, 0.5, 0.7], dtype=torch.float64)


class Problem(NamedTuple):
    f: Callable
    dim: int
    truth: float
    smooth: bool


def keister(u):
    radius = (torch.special.ndtri(u).square().sum(-1) / 2).sqrt()
    return math.pi ** (u.shape[-1] / 2) * radius.cos()


def call(u):
    """Black-Scholes: spot and strike 100, volatility 0.5, one year, no interest."""
    return (100 * (0.5 * torch.special.ndtri(u[..., 0]) - 0.125).exp() - 100).clamp(min=0)


def _discontinuous(x):
    return (x @ C.to(x)).exp() * ((x[..., 0] < 0.3) & (x[..., 1] < 0.5))


PROBLEMS = {
    "oscillatory": Problem(lambda x: (0.6 * math.pi + x @ C.to(x)).cos(), 3, 0.0996966248646, True),
    "product peak": Problem(
        lambda x: 1 / (C.to(x) ** -2 + (x - W.to(x)) ** 2).prod(-1), 3, 24.6164254005, True
    ),
    "corner peak": Problem(lambda x: (1 + x @ C.to(x)) ** -4, 3, 0.0098252364919, True),
    "Gaussian": Problem(
        lambda x: (-((x - W.to(x)) ** 2) @ C.to(x) ** 2).exp(), 3, 0.355303847814, True
    ),
    "continuous": Problem(
        lambda x: (-(x - W.to(x)).abs() @ C.to(x)).exp(), 3, 0.231051615585, True
    ),
    "discontinuous": Problem(_discontinuous, 3, 1.45599128099, False),
    "Keister": Problem(keister, 3, 2.168309102165, False),
    "lognormal call": Problem(call, 1, 100 * math.erf(0.25 / math.sqrt(2)), False),
    "step": Problem(lambda x: (x[..., 0] < 1 / math.pi).to(x), 1, 1 / math.pi, False),
}
