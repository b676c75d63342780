import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, WeightedRandomSampler

from torchqmc.data import WeightedSampler


def shuffled_classes(sizes):
    labels = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    labels = labels[torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))]
    return labels, 1 / labels.bincount()[labels]


def worst_count_error(labels, draws):
    batches = DataLoader(labels, batch_size=256, sampler=draws, drop_last=True)
    return max((batch.bincount(minlength=10) - 25.6).abs().max() for batch in batches)


@pytest.mark.parametrize("named", [False, True], ids=["by-weight", "by-strata"])
@pytest.mark.parametrize(("size", "total"), [(1, 2048), (2, 2048), (3, 3072), (3, 2000)])
def test_class_counts_are_within_two_on_every_rank(named, size, total):
    labels, weights = shuffled_classes([20 * 3**k // 2**k for k in range(10)])
    for rank in range(size):
        options = {"strata": labels if named else None, "num_replicas": size, "rank": rank}
        draws = WeightedSampler(weights, total, seed=0, **options)
        assert all(worst_count_error(labels, draws) < 2 for _ in range(3))
    control = WeightedRandomSampler(weights, total, generator=torch.Generator().manual_seed(0))
    assert worst_count_error(labels, control) > 6


def test_strata_separate_classes_of_equal_weight():
    labels, weights = shuffled_classes([500] * 10)
    for strata in (labels, labels.bfloat16(), [f"class {k}" for k in labels.tolist()]):
        assert worst_count_error(labels, WeightedSampler(weights, 1024, strata=strata, seed=0)) < 2
    assert worst_count_error(labels, WeightedSampler(weights, 1024, seed=0)) > 6


def test_a_single_draw_follows_the_weights():
    weights, epochs = np.array([0.0, 5.0, 1.0, 0.0, 3.0, 1.0, 0.0]), 1000
    draws = WeightedSampler(weights, 3, seed=0)
    counts = np.bincount([list(draws)[1] for _ in range(epochs)], minlength=7)
    assert not counts[weights == 0].any()

    def chi_square(law):
        expected = epochs * law / law.sum()
        return ((counts[weights > 0] - expected) ** 2 / expected).sum()

    assert chi_square(weights[weights > 0]) < 16.3  # the 99.9% point with 3 degrees of freedom
    assert chi_square(np.array([4.0, 2.0, 3.0, 1.0])) > 16.3


@pytest.mark.parametrize("weight", [1e-320, 1.0, 1e308])
def test_equal_weights_visit_each_item_once_across_chunks(weight):
    assert sorted(WeightedSampler([weight] * 2**15, 2**15, seed=0)) == list(range(2**15))


@pytest.mark.parametrize("size", [2, 4])
def test_ranks_share_one_epoch_and_balance_each_step_together(size):
    n = 1024
    ranks = [WeightedSampler([1] * n, n, seed=0, num_replicas=size, rank=r) for r in range(size)]
    draws = torch.tensor([list(rank) for rank in ranks])
    assert sorted(draws.flatten().tolist()) == list(range(n))
    for batch in (8, 16, 32):
        for step in draws.split(batch, dim=1):
            assert len((step * step.numel() // n).unique()) == step.numel()


def test_ranks_get_equal_lengths():
    ranks = [WeightedSampler([1, 2], 10, seed=0, num_replicas=3, rank=r) for r in range(3)]
    assert [(len(rank), len(list(rank))) for rank in ranks] == [(4, 4)] * 3


def test_epochs_and_seeds():
    def draws(seed):
        return WeightedSampler(range(1000), 16, seed=seed)

    sampler, before = draws(0), torch.get_rng_state()
    first, second = list(sampler), list(sampler)
    assert torch.equal(torch.get_rng_state(), before)
    assert all(type(index) is int for index in first)
    assert set(first) != set(second)
    sampler.set_epoch(0)
    assert list(sampler) == first != list(draws(1))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        unseeded = [list(draws(None)), list(draws(None))]
        torch.manual_seed(0)
        assert list(draws(None)) == unseeded[0] != unseeded[1]
    with torch.device("meta"):
        assert list(draws(0)) == first


@pytest.mark.parametrize(
    ("weights", "options", "error", "message"),
    [
        ([], {}, ValueError, "vector"),
        ([[1.0]], {}, ValueError, "vector"),
        (["a"], {}, TypeError, "numbers"),
        ([1.0, -1.0], {}, ValueError, "-1.0 at index 1"),
        ([float("nan")], {}, ValueError, "finite"),
        ([0, 0], {}, ValueError, "all 0"),
        ([1, 2], {"strata": [0]}, ValueError, "each of 2"),
        ([1, 2], {"num_samples": 0}, ValueError, "at least 1"),
        ([1, 2], {"replacement": False}, TypeError, "replacement"),
    ],
)
def test_bad_input(weights, options, error, message):
    with pytest.raises(error, match=message):
        WeightedSampler(weights, **{"num_samples": 4, **options})
