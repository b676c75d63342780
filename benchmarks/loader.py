"""Points a second from `qmc.data.loader`, against a stock DataLoader over pre-drawn points."""

import torch
from _common import best_time, parser, print_table
from torch.utils.data import DataLoader, TensorDataset

import torchqmc as qmc

BATCH, DIM, STEPS = 4096, 8, 16
STOCK = "`DataLoader(TensorDataset(points))`"


def run_epoch(batches):
    for _ in batches:
        pass


def main():
    device = parser(__doc__).parse_args().device
    sampler, n = qmc.Sobol(DIM, seed=0, device=device), BATCH * STEPS
    loaders = {
        STOCK: DataLoader(TensorDataset(sampler.points(n)), BATCH),
        "`DataLoader(PointDataset(sobol, n))`": DataLoader(
            qmc.data.PointDataset(sampler, n), BATCH
        ),
        "`loader(sobol)`": qmc.data.loader(sampler, BATCH, STEPS),
        "`loader(Gaussian(sobol))`": qmc.data.loader(qmc.Gaussian(sampler), BATCH, STEPS),
    }
    if device.type == "cpu":
        workers = {"num_workers": 1, "persistent_workers": True}
        loaders["`loader(sobol)`, one worker"] = qmc.data.loader(sampler, BATCH, STEPS, **workers)
    # A whole epoch is timed, with the making of its iterator and its fresh randomisation.
    rates = {
        name: n / best_time(lambda batches=batches: run_epoch(batches), device, seconds=1.5)
        for name, batches in loaders.items()
    }
    print(f"Batches of {BATCH:,} x {DIM}, {STEPS} an epoch, {torch.get_num_threads()} threads\n")
    rows = [[name, rate / 1e6, rate / rates[STOCK]] for name, rate in rates.items()]
    print_table(["Source", "Million points a second", "Ratio"], rows)


if __name__ == "__main__":
    main()
