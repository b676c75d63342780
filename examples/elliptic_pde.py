"""Flow through a random medium: -(a u')' = 1 on (0, 1), u = 0 at the ends, a lognormal.

The quantity is u(1/2). Level l has 2^(l + 2) finite volumes.
"""

import argparse
import math

import torch

import torchqmc as qmc
from torchqmc import multilevel as ml

MODES = 16


def midpoint_value(z, cells):
    """The finite-volume u(1/2), for log a(x) = sum_k z_k cos(k pi x) / (k + 1)."""
    x = (torch.arange(cells, dtype=z.dtype, device=z.device) + 0.5) / cells
    k = torch.arange(z.shape[1], dtype=z.dtype, device=z.device)[:, None]
    resistance = torch.exp(-z @ (torch.cos(k * math.pi * x) / (k + 1)))
    # In one dimension the flux a u' is c - x, and u(1) = 0 fixes c: no matrix is needed.
    c = (resistance @ x) / resistance.sum(1)
    return (resistance * (c[:, None] - x))[:, : cells // 2].sum(1) / cells


def solve(level, z):
    return midpoint_value(z, 2 ** (level + 2)), midpoint_value(z, 2 ** (level + 1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a loose tolerance")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    atol = 1e-2 if args.quick else 1e-3
    sampler = qmc.Gaussian(qmc.Sobol(MODES, seed=0, dtype=torch.float64, device=args.device))

    def cells(level):
        return 2 ** (level + 2)

    print("The mean:", ml.mlmc(solve, sampler, atol=atol / 5, cost=cells), sep="\n")
    risk = ml.mlmc(solve, sampler, atol=20 * atol, cost=cells, statistic=3)
    print("\nThe mean plus three deviations:", risk, sep="\n")

    sizes = (512, 32, 4)
    models = [lambda z, size=size: midpoint_value(z, size) for size in sizes]
    estimate = ml.mfmc(models, sizes, sampler, budget=1000 / atol)
    print("\nThe mean on 512 cells, helped by 32 and 4:", estimate, sep="\n")


if __name__ == "__main__":
    main()
