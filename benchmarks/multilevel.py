"""`mlmc` against QMCPy's `CubMLQMC`, at equal achieved error.

QMCPy runs at one tolerance. Ours is then tightened until its root-mean-square error over the seeds
is no larger. Both use float64 Sobol' points and PCA paths, and build their samplers on the clock.
"""

import math
import time
import warnings

import numpy as np
import qmcpy
import torch
from _common import parser, print_table
from qmcpy.integrand.abstract_integrand import AbstractIntegrand

import torchqmc as qmc
from torchqmc import multilevel as ml

RATE = 0.05
ASIAN_PRICE = 0.2464156905  # continuous average; spot and strike 2, volatility 0.5, one year
CALL_PRICE = 10.450583572  # Black-Scholes; spot and strike 100, volatility 0.2, one year


def asian_payoff(prices):
    average = (prices.sum(-1) + (2 - prices[..., -1]) / 2) / prices.shape[-1]
    return math.exp(-RATE) * (average - 2).clip(min=0)


def milstein_payoff(increments):
    """For arrays and tensors alike, so that both libraries do the same arithmetic."""
    growth = 1 + (RATE - 0.02) / increments.shape[-1] + increments * (0.2 + 0.02 * increments)
    return math.exp(-RATE) * (100 * growth.prod(-1) - 100).clip(min=0)


def our_asian(seed, device):
    def sampler(level):
        points = qmc.Sobol(2 ** (level + 1), seed=seed, dtype=torch.float64, device=device)
        return qmc.GeometricBrownianMotion(points, initial=2.0, drift=RATE, volatility=0.5)

    return lambda level, s: (asian_payoff(s), asian_payoff(s[:, 1::2]) if level else None), sampler


def our_milstein(seed, device):
    def f(level, path):
        steps = path.diff(dim=1, prepend=torch.zeros_like(path[:, :1]))
        coarse = milstein_payoff(steps[:, ::2] + steps[:, 1::2]) if level else None
        return milstein_payoff(steps), coarse

    options = {"seed": seed, "dtype": torch.float64, "device": device}
    return f, lambda level: qmc.BrownianMotion(qmc.Sobol(2**level, **options))


def their_asian(points):
    terms = {"volatility": 0.5, "start_price": 2, "strike_price": 2, "interest_rate": RATE}
    return qmcpy.FinancialOption(points, option="ASIAN", **terms)


class TheirMilstein(AbstractIntegrand):
    def __init__(self, sampler, level=None):
        self.parameters, self.sampler, self.level, self.cost = [], sampler, level, 2 ** (level or 0)
        self.true_measure = qmcpy.BrownianMotion(sampler)
        shape = () if level is None else (2,)  # the criterion spawns the levels from a scalar one
        super().__init__(dimension_indv=shape, dimension_comb=shape, parallel=False)

    def g(self, t):
        steps = np.diff(t, axis=-1, prepend=0)
        fine = milstein_payoff(steps)
        coarse = milstein_payoff(steps[..., ::2] + steps[..., 1::2]) if self.level else 0 * fine
        return np.stack([coarse, fine])

    def dimension_at_level(self, level):
        return 2**level

    def _spawn(self, level, sampler):
        return TheirMilstein(sampler, level)


def measured(solve, exact, seeds):
    """The root-mean-square error, and the mean time of a run."""
    began = time.perf_counter()
    errors = [solve(seed) - exact for seed in range(seeds)]
    return math.sqrt(np.mean(np.square(errors))), (time.perf_counter() - began) / seeds


def compare(name, ours, theirs, exact, tolerance, args):
    def their_run(seed, atol=tolerance):
        points = qmcpy.DigitalNetB2(seed=seed, replications=32)
        return float(qmcpy.CubMLQMC(theirs(points), abs_tol=atol).integrate()[0])

    def our_run(seed):
        return float(ml.mlmc(*ours(seed, args.device), atol=atol, cost=lambda level: 2**level))

    atol = 2 * tolerance
    their_run(0, 100 * tolerance), our_run(0)
    their_error, their_time = measured(their_run, exact, args.seeds)
    while (result := measured(our_run, exact, args.seeds))[0] > their_error:
        atol /= math.sqrt(2)
    error, seconds = result
    theirs_shown = [tolerance, their_error, their_time]
    return [name, *theirs_shown, atol, error, seconds, f"{their_time / seconds:.1f}x"]


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=12)
    args = arguments.parse_args()
    warnings.filterwarnings("ignore", module="qmcpy")
    header = ["Problem", "QMCPy atol", "error", "seconds", "torchqmc atol", "error", "seconds"]
    cases = [
        ("Asian call", our_asian, their_asian, ASIAN_PRICE, 2e-4),
        ("Milstein call", our_milstein, TheirMilstein, CALL_PRICE, 5e-3),
    ]
    print_table([*header, "Speed-up"], (compare(*case, args) for case in cases))


if __name__ == "__main__":
    main()
