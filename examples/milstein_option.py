"""A European call by Milstein steps, with multilevel Monte Carlo and multilevel QMC."""

import argparse
import math

import torch

import torchqmc as qmc
from torchqmc import multilevel as ml

SPOT, STRIKE, RATE, VOLATILITY, MATURITY = 100.0, 100.0, 0.05, 0.2, 1.0


def payoff(increments, volatility):
    """The discounted payoff after one Milstein step for each Brownian increment."""
    h = MATURITY / increments.shape[1]
    shock = volatility * increments
    growth = 1 + (RATE - volatility**2 / 2) * h + shock * (1 + shock / 2)
    return math.exp(-RATE * MATURITY) * (SPOT * growth.prod(1) - STRIKE).clamp(min=0)


def call(level, path, volatility=VOLATILITY):
    """With 2^level steps, and with half as many along the same path."""
    increments = path.diff(dim=1, prepend=torch.zeros_like(path[:, :1]))
    coarse = payoff(increments[:, ::2] + increments[:, 1::2], volatility) if level else None
    return payoff(increments, volatility), coarse


def paths(family, seed, device="cpu"):
    """Each level's sampler. The bridge spends the best coordinates on the path's outline."""

    def sampler(level):
        points = family(2**level, seed=seed, dtype=torch.float64, device=device)
        return qmc.BrownianMotion(points, MATURITY, construction="bridge")

    return sampler


def black_scholes():
    """The exact price and vega."""
    spread = VOLATILITY * math.sqrt(MATURITY)
    d = (math.log(SPOT / STRIKE) + RATE * MATURITY) / spread + spread / 2
    asset, cash = (math.erfc(-z / math.sqrt(2)) / 2 for z in (d, d - spread))
    price = SPOT * asset - STRIKE * math.exp(-RATE * MATURITY) * cash
    return price, SPOT * math.sqrt(MATURITY / (2 * math.pi)) * math.exp(-d * d / 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a loose tolerance")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    volatility = torch.tensor(VOLATILITY, dtype=torch.float64, device=args.device)
    volatility.requires_grad_()

    print("Black-Scholes: price {:.5f}, vega {:.3f}".format(*black_scholes()))
    for family in (qmc.IID, qmc.Sobol):
        estimate = ml.mlmc(
            lambda level, path: call(level, path, volatility),
            paths(family, 0, args.device),
            atol=0.1 if args.quick else 0.01,
            cost=lambda level: 2**level,
        )
        (vega,) = torch.autograd.grad(estimate.value, volatility)
        print(f"\n{family.__name__}: vega {vega:.3f}\n{estimate}")


if __name__ == "__main__":
    main()
