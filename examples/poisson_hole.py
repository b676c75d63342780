"""Poisson's equation on a plate with a hole, in plain PyTorch, with fresh points at every step.

The outer edge has Dirichlet values and the hole has a Neumann flux. Both come from the exact
solution u = sin(pi x) cos(pi y / 2) + x y, against which the result is checked and drawn in
poisson_hole.png.
"""

import argparse
import math

import matplotlib.pyplot as plt
import torch
from torch import nn

from torchqmc import pinn

HOLE = pinn.Ball([0.2, 0.1], 0.4)
PLATE = pinn.Box([-1, -1], [1, 1]) - HOLE


def wave(x):
    return torch.sin(math.pi * x[:, 0]) * torch.cos(math.pi * x[:, 1] / 2)


def exact(x):
    return wave(x) + x[:, 0] * x[:, 1]


def gradient(y, x):
    return torch.autograd.grad(y.sum(), x, create_graph=True)[0]


def loss(net, batch):
    x = batch.interior
    du = gradient(net(x), x)
    laplacian = gradient(du[:, 0], x)[:, 0] + gradient(du[:, 1], x)[:, 1]
    equation = laplacian + 1.25 * math.pi**2 * wave(x)

    gap = net(batch.boundary) - exact(batch.boundary)
    flux = (gradient(gap, batch.boundary) * batch.normals).sum(1)
    conditions = torch.where(batch.on(HOLE), flux, 3 * gap)
    return equation.square().mean() + 10 * conditions.square().mean()


def train(net, points, steps):
    adam = torch.optim.Adam(net.parameters(), 1e-2, betas=(0.9, 0.99))
    rate = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    for step in range(steps):
        adam.zero_grad()
        value = loss(net, points())
        value.backward()
        adam.step()
        rate.step()
        if step % 500 == 0:
            print(f"step {step}: loss {value.item():.2e}")


@torch.no_grad()
def draw(net, batch, path):
    figure, axes = plt.subplots(1, 3, figsize=(10, 2.9), sharey=True, layout="constrained")
    axes[0].scatter(*batch.interior.T.numpy(), s=5, linewidths=0)
    for mask, color in (batch.on(HOLE), "C3"), (~batch.on(HOLE), "k"):
        axes[0].quiver(*batch.boundary[mask].T, *batch.normals[mask].T, color=color, scale=22)
    axes[0].set(title="one step's points and normals", aspect="equal", xlim=(-1.15, 1.15))
    axes[0].set(ylim=(-1.15, 1.15))
    x = torch.cartesian_prod(*[torch.linspace(-1, 1, 200)] * 2)
    u = net(x).where(PLATE.contains(x), math.nan)
    panels = ("solution", u, "RdBu_r"), ("absolute error", (u - exact(x)).abs(), "magma_r")
    for axis, (title, values, colors) in zip(axes[1:], panels, strict=True):
        shown = {"origin": "lower", "extent": (-1, 1, -1, 1), "cmap": colors}
        figure.colorbar(axis.imshow(values.view(200, 200).T, **shown))
        axis.set(title=title, xlim=(-1.15, 1.15))
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a short run with a loose check")
    parser.add_argument("--output", default="poisson_hole.png")
    args = parser.parse_args()
    steps, limit = (200, 0.2) if args.quick else (3000, 5e-3)

    torch.manual_seed(0)
    layers = nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
    net = nn.Sequential(*layers, nn.Flatten(0))
    points = pinn.Collocation(PLATE, interior=256, boundary=128)
    train(net, points, steps)

    x = pinn.Collocation(PLATE, interior=2**14, boundary=0)().interior.detach()
    error = ((net(x) - exact(x)).norm() / exact(x).norm()).item()
    draw(net, points(), args.output)
    print(f"relative L2 error {error:.2e} after {steps} steps; see {args.output}")
    if not error < limit:
        raise SystemExit(f"the error should be below {limit}")


if __name__ == "__main__":
    main()
