"""Run as a program, this file forks three ranks and stores what each of them drew."""

import copy
import datetime
import pickle
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

import torchqmc as qmc

SIZE = 3


class Noisy(torch.nn.Module):
    def __init__(self, seed):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(2))
        self.register_buffer("offset", torch.zeros(2))
        self.noise = qmc.Uniform(qmc.Sharded(qmc.Sobol(2, seed=seed)), 0.0, 1.0)

    def forward(self):
        return self.weight * self.noise(4) + self.offset


def refusal(call):
    try:
        call()
    except (TypeError, ValueError, RuntimeError) as error:
        return str(error)


def train(model):
    seen = []
    for _ in range(2):
        seen.append(model())
        seen[-1].sum().backward()
    return torch.stack(seen).detach()


def twice(sampler):
    return torch.stack([sampler(4), sampler(4)])


def run_rank(rank, folder):
    def sharded(group=None, **options):
        return qmc.Sharded(qmc.Sobol(2, seed=rank, **options), group)

    torch.manual_seed(rank)
    early, unseeded = sharded(), qmc.Sharded(qmc.Sobol(2))
    compiled = torch.compile(Noisy(rank), fullgraph=True, backend="eager")
    seen = {"own seed": unseeded.seed}
    wait = datetime.timedelta(seconds=120)
    address = (folder / "store").as_uri()
    dist.init_process_group("gloo", address, timeout=wait, world_size=SIZE, rank=rank)

    if rank == 0:  # none of this may wait for the others
        sharded().points(4), sharded().state_dict(), copy.deepcopy(early), pickle.dumps(early)
    seen["deep copy"] = twice(copy.deepcopy(early))
    seen["early"] = twice(early)
    seen["position"] = early.position
    seen["unseeded"] = twice(unseeded)
    seen["pickle"] = twice(pickle.loads(pickle.dumps(sharded())))
    seen["spawn"] = twice(sharded().spawn(5))
    seen["replications"] = sharded(replications=2)(4)
    with torch.inference_mode():
        seen["inference"] = twice(sharded())
    seen["above"] = twice(qmc.Sharded(qmc.Gaussian(qmc.Sobol(2, seed=rank))))
    seen["beneath"] = twice(qmc.Gaussian(sharded()))
    seen["antithetic"] = twice(qmc.Sharded(qmc.Antithetic(qmc.Sobol(2, seed=rank))))
    seen["compiled"] = train(compiled)
    for broadcast in (True, False):
        model = torch.nn.parallel.DistributedDataParallel(Noisy(rank), broadcast_buffers=broadcast)
        seen[f"ddp {broadcast}"] = train(model)

    resumed = sharded()
    if rank == 0:
        resumed.load_state_dict(early.state_dict())
    seen["resumed"] = twice(resumed)

    pair = dist.new_group([1, 2], timeout=wait)
    if rank == 0:
        seen["outsider"] = refusal(lambda: sharded(pair))
    else:
        inside = sharded(pair)
        copies = [copy.deepcopy(inside), pickle.loads(pickle.dumps(inside)), inside]
        seen["pair"] = torch.stack([sampler(4) for sampler in copies])

    seen["mismatch"] = refusal(lambda: qmc.Sharded(qmc.Sobol(2 + rank // 2))(4))
    short = qmc.Sharded(qmc.Lattice(2, size=8))
    seen["capacity"] = (refusal(lambda: short(3)), short.position)
    torch.save(seen, folder / f"{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(launch_ranks):
    return launch_ranks(__file__, SIZE)


def sobol(**options):
    return qmc.Sobol(2, **{"seed": 0, **options})


def in_order(ranks, name):
    return torch.stack([rank[name] for rank in ranks], dim=1).flatten(0, 2)


@pytest.mark.parametrize(
    "name", ["early", "deep copy", "pickle", "inference", "compiled", "ddp True", "ddp False"]
)
def test_ranks_tile_the_sequence_of_rank_zero(ranks, name):
    assert torch.equal(in_order(ranks, name), sobol().points(24))


def test_unseeded_samplers_take_the_seed_of_rank_zero(ranks):
    assert len({rank["own seed"] for rank in ranks}) == SIZE
    assert torch.equal(in_order(ranks, "unseeded"), sobol(seed=ranks[0]["own seed"]).points(24))


@pytest.mark.parametrize("place", ["above", "beneath"])
def test_transforms_go_on_either_side(ranks, place):
    assert torch.equal(in_order(ranks, place), qmc.Gaussian(sobol()).points(24))


def test_antithetic_pairs_stay_on_one_rank(ranks):
    assert torch.equal(in_order(ranks, "antithetic"), qmc.Antithetic(sobol()).points(24))


def test_spawn_and_replications(ranks):
    assert torch.equal(in_order(ranks, "spawn"), sobol().spawn(5).points(24))
    together = torch.cat([rank["replications"] for rank in ranks], dim=1)
    assert torch.equal(together, sobol(replications=2).points(12))


def test_a_state_that_only_rank_zero_loads_resumes_all(ranks):
    assert [rank["position"] for rank in ranks] == [24] * SIZE
    assert torch.equal(in_order(ranks, "resumed"), sobol().points(24, start=24))


def test_a_subgroup_survives_copying_and_pickling(ranks):
    together = torch.cat([rank["pair"] for rank in ranks[1:]], dim=1)
    assert torch.equal(together, sobol(seed=1).points(8).expand(3, 8, 2))
    assert "holds this process" in ranks[0]["outsider"]


def test_every_rank_raises_the_same_errors(ranks):
    for rank in ranks:
        assert "rank 2 has Sobol(dim=3" in rank["mismatch"]
        assert "9 points from index 0" in rank["capacity"][0]
        assert rank["capacity"][1] == 0


def test_without_a_group_it_is_the_wrapped_sampler(device, dtype):
    plain, sampler = sobol(device=device, dtype=dtype), sobol(device=device, dtype=dtype)
    sampler = qmc.Sharded(sampler)
    assert torch.equal(sampler(3), plain(3))
    for twin in (copy.deepcopy(sampler), pickle.loads(pickle.dumps(sampler)), sampler):
        assert torch.equal(twin(5), plain.points(5, 3))
    assert torch.equal(sampler.at([9, 2]), plain.at([9, 2]))
    assert torch.equal(qmc.Gaussian(sampler).points(8), qmc.Gaussian(plain).points(8))
    assert torch.equal(sampler.half().points(4096), plain.half().points(4096))


def test_bad_input():
    with pytest.raises(TypeError, match=r"qmc\.Sampler"):
        qmc.Sharded(qmc.Sobol)
    with pytest.raises(TypeError, match="ProcessGroup"):
        qmc.Sharded(sobol(), group=2)


if __name__ == "__main__":
    # What is slow to load is loaded once, before the fork.
    torch.compile(Noisy(0), fullgraph=True, backend="eager")()
    torch.compiler.reset()
    qmc.Gaussian(sobol())(4)
    torch.multiprocessing.start_processes(run_rank, (Path(sys.argv[1]),), SIZE, start_method="fork")
