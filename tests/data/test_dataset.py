import pickle

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import torchqmc as qmc
from torchqmc.data import BlockSampler, PointDataset


def test_items_are_the_samplers_points(device, dtype):
    sampler = qmc.Sobol(3, seed=0, device=device, dtype=dtype)
    dataset, points = PointDataset(sampler, 16), sampler.points(16)
    assert len(dataset) == 16
    for index in (3, -1, slice(2, 9), slice(None, None, 3), [5, 1, -2], np.array([4, 5]), []):
        assert torch.equal(dataset[index], points[index])
    assert torch.equal(dataset[np.int64(2)], dataset[torch.tensor(2)])
    assert torch.equal(torch.stack(list(dataset)), points)
    assert torch.equal(pickle.loads(pickle.dumps(dataset))[:], points)
    assert sampler.position == 0


@pytest.mark.parametrize("shuffle", [False, True])
def test_a_stock_loader_makes_each_batch_in_one_call(shuffle, monkeypatch):
    sampler, calls = qmc.Sobol(2, seed=0), []
    points, values = sampler.points(1000), sampler._values
    monkeypatch.setattr(sampler, "_values", lambda *a: calls.append(1) or values(*a))
    batches = list(DataLoader(PointDataset(sampler, 1000), batch_size=256, shuffle=shuffle))
    assert len(calls) == len(batches) == 4
    assert torch.equal(torch.cat(batches), points) != shuffle
    assert torch.equal(torch.cat(batches).unique(dim=0), points.unique(dim=0))


def test_the_batch_axis_comes_before_replications():
    sampler = qmc.Sobol(2, replications=3, seed=0)
    dataset, expected = PointDataset(sampler, 8), sampler.points(8).transpose(0, 1)
    assert torch.equal(dataset[1], expected[1])
    assert torch.equal(next(iter(DataLoader(dataset, batch_size=8))), expected)
    assert torch.equal(next(iter(qmc.data.loader(sampler, 8, 1))), expected)


def test_blocks_serve_as_sampler_or_batch_sampler():
    sampler = qmc.Sobol(2, seed=0)
    dataset = PointDataset(sampler, 32)
    loaders = [
        qmc.data.loader(sampler, 8, 4),
        DataLoader(dataset, sampler=BlockSampler(sampler, 8, 4), batch_size=None),
        DataLoader(dataset, batch_sampler=BlockSampler(sampler, 8, 4)),
    ]
    ours, *others = [torch.stack([*loader, *loader]) for loader in loaders]
    assert all(torch.equal(ours, other) for other in others)


def test_bad_input():
    dataset = PointDataset(qmc.Sobol(2), 4)
    for index in (4, -5, [0, 4]):
        with pytest.raises(IndexError, match="4 points"):
            dataset[index]
    for index in (1.0, True, [0.5], None):
        with pytest.raises(TypeError, match="integer"):
            dataset[index]
    with pytest.raises(TypeError, match=r"qmc\.Sampler"):
        PointDataset(qmc.Sobol, 4)
    with pytest.raises(ValueError, match=r"at most 8.*capacity"):
        PointDataset(qmc.Lattice(2, size=8), 9)


def test_a_stock_loaders_workers_refuse_live_parameters():
    live = qmc.Uniform(qmc.Sobol(2), 0.0, torch.nn.Parameter(torch.tensor(2.0)))
    batches = iter(DataLoader(PointDataset(live, 4), batch_size=4, num_workers=1))
    with pytest.raises(ValueError, match="num_workers=0"):
        next(batches)
    assert list(batches) == []


@pytest.mark.parametrize("options", [{}, {"batch_size": 8}])
def test_batching_blocks_again_names_the_way_out(options):
    sampler = qmc.Sobol(2, seed=0)
    batches = DataLoader(PointDataset(sampler, 16), sampler=BlockSampler(sampler, 8, 2), **options)
    with pytest.raises(TypeError, match="batch_size=None"):
        next(iter(batches))
