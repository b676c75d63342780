"""Seeded property tests of the contract, across all families."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchqmc as qmc
from tests.samplers.cases import CASES

seeded = settings(max_examples=12, derandomize=True, database=None, deadline=None)
seeds, dims = st.integers(0, 2**64 - 1), st.integers(1, 9)
every_case = pytest.mark.parametrize("case", list(CASES))


def windows(capacity, n):
    """Starts anywhere, and just below the powers where a long carry runs."""
    carries = st.builds(lambda b, k: b**k - n // 2, st.sampled_from([2, 3, 5]), st.integers(0, 52))
    return (st.integers(0, capacity) | carries).map(lambda i: max(0, min(i, capacity - n)))


@every_case
@seeded
@given(st.data(), dims, seeds, st.integers(0, 64))
def test_every_route_to_a_point_agrees(case, data, dim, seed, n):
    sampler = CASES[case](dim, seed=seed, dtype=torch.float64)
    start = data.draw(windows(sampler.capacity, n))
    x = sampler.points(n, start)
    assert ((x > 0 if sampler.randomized else x >= 0) & (x < 1)).all()
    cut = data.draw(st.integers(0, n))
    sampler.seek(start)
    assert torch.equal(torch.cat([sampler(cut), sampler(n - cut)]), x)
    backwards = torch.arange(n).flip(0)
    with qmc.use_backend("reference"):
        assert torch.equal(sampler.at(start + backwards), x[backwards])
    assert torch.allclose(sampler.float().points(n, start).double(), x, atol=2**-22, rtol=0)


@settings(seeded, max_examples=60)
@given(st.data(), st.sampled_from(list(CASES)), seeds, st.lists(st.integers(0, 3), max_size=8))
def test_any_history_of_calls_follows_one_integer(data, case, seed, actions):
    sampler, position = CASES[case](2, seed=seed), 0
    x = sampler.points(64)
    for action in actions:
        n = data.draw(st.integers(0, 64 - position))
        if action == 0:
            assert torch.equal(sampler(n), x[position : position + n])
            position += n
        elif action == 1:
            sampler.seek(position := n)
        elif action == 2:
            state, sampler = sampler.state_dict(), CASES[case](2, seed=n)
            sampler.load_state_dict(state)
        else:
            with pytest.raises(ValueError, match="capacity"):
                sampler.half().float()(sampler.capacity + 1)
        assert sampler.position == position
