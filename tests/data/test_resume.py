import io
import itertools
import json

import pytest
import torch
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

import torchqmc as qmc
from torchqmc.data import BlockSampler, PointDataset, WeightedSampler, loader

pytestmark = pytest.mark.filterwarnings("ignore:'set_vital' is deprecated")

STEPS = 6
PREFETCH = {"num_workers": 2}
PERSISTENT = {"num_workers": 1, "persistent_workers": True}


def ours(seed, **options):
    return loader(qmc.Sobol(2, seed=seed), 4, STEPS, **options)


def stateful_blocks(seed, **options):
    sampler = qmc.Sobol(2, seed=seed)
    blocks = BlockSampler(sampler, 4, STEPS)
    return StatefulDataLoader(PointDataset(sampler, 24), sampler=blocks, batch_size=None, **options)


def stateful_weighted(seed, **options):
    draws = WeightedSampler(range(1, 100), 4 * STEPS - 1, seed=seed)  # a short last batch
    return StatefulDataLoader(range(99), batch_size=4, sampler=draws, **options)


def stored(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def listed(batches, count=None):
    return [batch.tolist() for batch in itertools.islice(batches, count)]


@pytest.mark.parametrize("options", [{}, PREFETCH, PERSISTENT], ids=["main", "workers", "kept"])
@pytest.mark.parametrize("make", [ours, stateful_blocks, stateful_weighted])
def test_every_stop_resumes_to_the_unbroken_run(make, options):
    plain = make(0)
    unbroken = [listed(plain) for _ in range(3)]
    assert unbroken[0] != unbroken[1] != unbroken[2]

    first = make(0, **options)
    states = [(stored(first.state_dict()), unbroken[0], unbroken[1])]
    assert listed(first) == unbroken[0]
    states.append((stored(first.state_dict()), unbroken[1], unbroken[2]))
    for step, _ in enumerate(first, 1):
        if step in (1, 3, STEPS):
            states.append((stored(first.state_dict()), unbroken[1][step:], unbroken[2]))

    for state, rest, following in states:
        resumed = make(1, **options)  # the seed comes with the state
        resumed.load_state_dict(state)
        assert listed(resumed) == rest
        assert listed(resumed) == following


@pytest.mark.parametrize("options", [{}, PREFETCH], ids=["main", "workers"])
@pytest.mark.parametrize("make", [ours, stateful_blocks, stateful_weighted])
def test_resuming_again_and_again(make, options):
    seen, state = [], None
    for seed, count in enumerate((1, 0, 2, 3)):
        batches = make(seed, **options)
        if state:
            batches.load_state_dict(state)
        seen += listed(batches, count)
        state = stored(batches.state_dict())
    assert seen == listed(make(0))


def test_the_number_of_workers_may_change():
    first, resumed = ours(0, **PREFETCH), ours(0)
    seen = listed(first, 2)
    resumed.load_state_dict(first.state_dict())
    assert seen + listed(resumed) == listed(ours(0))


def test_set_epoch_keeps_a_loaded_step_only_in_its_own_epoch():
    plain, batches = ours(0), ours(0)
    unbroken = [listed(plain) for _ in range(2)]
    listed(batches, 2)
    state = batches.state_dict()
    for epoch, expected in enumerate([unbroken[0][2:], unbroken[1]]):
        batches.load_state_dict(state)
        batches.set_epoch(epoch)
        assert listed(batches) == expected


def test_a_stream_resumes_far_along_at_no_cost():
    sampler = qmc.Sobol(2, seed=0)
    stream = loader(sampler, 4, None)
    stream.load_state_dict(stream.state_dict() | {"step": 10**12})
    assert torch.equal(next(iter(stream)), sampler.points(4, 4 * 10**12))


def test_an_index_sampler_resumes_by_itself_without_workers():
    draws, resumed = (WeightedSampler(range(50), 32, seed=seed) for seed in (0, 1))
    seen = listed(DataLoader(range(50), batch_size=8, sampler=draws), 1)[0]
    resumed.load_state_dict(draws.state_dict())
    assert seen + list(resumed) == list(WeightedSampler(range(50), 32, seed=0))


def test_another_number_of_ranks_warns_in_mid_epoch_only():
    first, resumed = ours(0, num_replicas=2, rank=0), ours(0)
    listed(first)
    resumed.load_state_dict(first.state_dict())
    assert len(listed(resumed)) == STEPS
    listed(first, 2)
    resumed.load_state_dict(first.state_dict())
    with pytest.warns(UserWarning, match="begun on 2 ranks"):
        assert len(listed(resumed)) == STEPS - 2


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: loader(qmc.Sobol(2), 8, STEPS).state_dict(), "batch_size=8"),
        (lambda: loader(qmc.Sobol(2), 4, None).state_dict(), "steps_per_epoch"),
        (lambda: loader(qmc.Sobol(3), 4, STEPS).state_dict(), "dim=3"),
        (lambda: loader(qmc.IID(2), 4, STEPS).state_dict(), "construction"),
        (lambda: WeightedSampler([1], 4).state_dict(), "same kind"),
        (lambda: ours(1).state_dict() | {"format": 2}, "upgrade"),
        (lambda: ours(1).state_dict() | {"step": -1}, "step must be at least 0"),
        (lambda: None, "same kind"),
    ],
)
def test_a_foreign_state_is_refused_and_changes_nothing(state, message):
    batches = ours(0)
    with pytest.raises(ValueError, match=message):
        batches.load_state_dict(state())
    assert batches.state_dict() == ours(0).state_dict()


@pytest.mark.parametrize(
    ("name", "make"), [("loader", ours), ("weighted", lambda s: WeightedSampler(range(50), 12))]
)
def test_format_1_opens_and_gives_the_same_items(fixtures, name, make):
    case = json.loads((fixtures / "loader-format-1.json").read_text())[name]
    resumed = make(1)
    resumed.load_state_dict(case["state"])
    assert [torch.as_tensor(item).tolist() for item in resumed] == case["rest"]
