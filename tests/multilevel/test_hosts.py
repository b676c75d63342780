"""Two ranks, and a default device that is not the sampler's."""

import datetime
import multiprocessing
import os

import pytest
import torch
import torch.distributed as dist

import torchqmc as qmc
from tests.multilevel.problems import COSTS, MODELS, box, cube, doubling, halving
from torchqmc import multilevel as ml


def estimates(seed, measured=False, **options):
    cost = {} if measured else {"cost": doubling}
    both = {} if measured else {"cost": doubling, "low_cost": lambda level: 0.01}
    iid, sobol = (cube(family, seed, device="cpu") for family in (qmc.IID, qmc.Sobol))
    runs = [
        ml.mlmc(halving, iid, atol=0.05, statistic=1, **cost, **options),
        ml.mlmc(halving, sobol, atol=0.01, **cost, **options),
        ml.mlmf(halving, halving, iid, atol=0.05, form="q", **both, **options),
        ml.mfmc(MODELS, COSTS, box(qmc.IID, seed, device="cpu"), budget=40, **options),
    ]
    return [float(part) for run in runs for part in (run.value, run.error, run.evaluations)]


def work(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    options = {"rank": rank, "world_size": 2, "timeout": datetime.timedelta(seconds=60)}
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", **options)
    found = [estimates(rank, measured, group=dist.group.WORLD) for measured in (False, True)]
    torch.save(found, f"{folder}/{rank}.pt")
    dist.destroy_process_group()


def test_two_ranks_give_the_estimates_of_one(tmp_path):
    alone, context = estimates(0), multiprocessing.get_context("fork")
    processes = [context.Process(target=work, args=(r, tmp_path), daemon=True) for r in range(2)]
    for process in processes:
        process.start()
    for process in processes:
        process.join(120)
    assert [process.exitcode for process in processes] == [0, 0]
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert first == second
    assert first[0] == pytest.approx(alone, rel=1e-9)


def test_the_default_device_plays_no_part():
    expected = estimates(0)
    with torch.device("meta"):
        assert estimates(0) == expected
