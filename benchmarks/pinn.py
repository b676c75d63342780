"""The time of one collocation call, as a share of a small PINN's training step."""

import torch
from _common import best_time, parser, print_table
from pinn_accuracy import SQUARE, poisson_network, poisson_residual

import torchqmc as qmc
from torchqmc import pinn

INTERIOR, BOUNDARY = 1024, 256


def training_step(device):
    """The Poisson baseline on fixed points. Its boundary is hard, so only the interior costs."""
    net = poisson_network(0).to(device)
    adam = torch.optim.Adam(net.parameters(), 1e-5)
    x = torch.rand(INTERIOR, 2, device=device, requires_grad=True)

    def step():
        adam.zero_grad()
        poisson_residual(net, x).square().mean().backward()
        adam.step()

    return step


def calls(device):
    corner = pinn.Polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]])
    cases = {
        "box": (SQUARE, {}),
        "box, held": (SQUARE, {"redraw_every": None}),
        "box, Latin hypercube": (SQUARE, {"sampler": qmc.LatinHypercube}),
        "disc": (pinn.Ball([0, 0], 1), {}),
        "triangle": (pinn.Simplex([[0, 0], [1, 0], [0, 1]]), {}),
        "L-shaped polygon": (corner, {}),
        "box with a hole": (SQUARE - pinn.Ball([0.5, 0.5], 0.2), {}),
    }
    for name, (domain, options) in cases.items():
        yield name, pinn.Collocation(domain, INTERIOR, BOUNDARY, seed=0, device=device, **options)
    adaptive = pinn.AdaptiveCollocation(SQUARE, INTERIOR, BOUNDARY, seed=0, device=device)
    yield "RAD update, less the residuals", lambda: adaptive.update(lambda x: x[:, 0])


if __name__ == "__main__":
    device = parser(__doc__).parse_args().device
    step = best_time(training_step(device), device, seconds=1.5)
    times = [("training step", step)] + [(n, best_time(f, device)) for n, f in calls(device)]
    rows = [(name, 1e6 * time, f"{time / step:.1%}") for name, time in times]
    print_table([f"{INTERIOR} + {BOUNDARY} points", "microseconds", "of a step"], rows)
