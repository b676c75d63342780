"""A compute-bound integral on one rank and on two, each of one thread, over gloo on loopback."""

import os
import sys
import tempfile
import time

import torch
import torch.distributed as dist
import torch.multiprocessing as mp
from _common import parser, print_table

import torchqmc as qmc


def orbit(x):
    for _ in range(40):
        x = (3 * x).sin()
    return x.mean(1)


def timed(sampler, group):
    begin = time.perf_counter()
    estimate = qmc.integrate(orbit, sampler, n=2**20, group=group, progress=False)
    return time.perf_counter() - begin, float(estimate)


def work(rank, folder, device):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    if device.type != "cpu":
        device = torch.device(device.type, rank % torch.get_device_module(device).device_count())
    sampler = qmc.Sobol(8, seed=0, dtype=torch.float64, device=device)
    alone, shared = [], []
    for _ in range(4):
        if rank == 0:
            alone.append(timed(sampler, None))
        dist.barrier()
        shared.append(timed(sampler, dist.group.WORLD))
    if rank == 0:
        (one, first), (two, second) = min(alone), min(shared)
        row = [one, two, one / two, f"{abs(first - second):.0e}"]
        print_table(["One rank (s)", "Two ranks (s)", "Speed-up", "Difference"], [row])
    dist.destroy_process_group()


if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    with tempfile.TemporaryDirectory() as folder:
        mp.spawn(work, (folder, arguments.device), nprocs=2)
