"""Fit a network to a function, with a loader in place of torch.rand, and resume it in mid-epoch."""

import argparse
import copy

import torch
from torch import nn

import torchqmc as qmc

DIM, BATCH, EPOCHS = 3, 128, 4


def target(x):
    return torch.sin(3 * x.sum(-1, keepdim=True)) * torch.exp(-x[:, :1])


def train(sampler, steps, resume=None):
    """The trained network, and a checkpoint from the middle of epoch 1."""
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(DIM, 32), nn.Tanh(), nn.Linear(32, 1))
    optimizer = torch.optim.SGD(net.parameters(), lr=0.05, momentum=0.9)
    loader = qmc.data.loader(sampler, BATCH, steps)
    parts = {"net": net, "optimizer": optimizer, "loader": loader}
    for name, state in (resume or {}).items():
        parts[name].load_state_dict(state)

    checkpoint = None
    for epoch in range(loader.state_dict()["epoch"], EPOCHS):
        for step, x in enumerate(loader):
            optimizer.zero_grad()
            nn.functional.mse_loss(net(x), target(x)).backward()
            optimizer.step()
            if (epoch, step) == (1, steps // 2):
                checkpoint = copy.deepcopy({k: part.state_dict() for k, part in parts.items()})
    return net, checkpoint


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="train for a few steps only")
    steps = 20 if parser.parse_args().quick else 1000

    net, checkpoint = train(qmc.Sobol(DIM, seed=0), steps)
    plain, _ = train(qmc.IID(DIM, seed=0), steps)
    x = qmc.Sobol(DIM, seed=1)(2**14)
    for name, model in {"Sobol'": net, "IID": plain}.items():
        error = nn.functional.mse_loss(model(x), target(x)).item()
        print(f"test error after {EPOCHS * steps} {name} batches: {error:.2e}")

    resumed, _ = train(qmc.Sobol(DIM), steps, resume=checkpoint)  # the seed is in the checkpoint
    print("the resumed run ends with the same network:", torch.equal(resumed(x), net(x)))


if __name__ == "__main__":
    main()
