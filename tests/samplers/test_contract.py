"""The `Sampler` contract, for every family, scramble, order, dtype and backend."""

import copy
import io
import pickle
from functools import cache, partial

import numpy as np
import pytest
import torch

import torchqmc as qmc
from tests.samplers.cases import CASES, DIM_DEPENDENT

RANDOMIZED = [name for name, make in CASES.items() if make(2).randomized]
PLAIN = [name for name in CASES if name not in RANDOMIZED]

every_case = pytest.mark.parametrize("case", list(CASES))
randomized_cases = pytest.mark.parametrize("case", RANDOMIZED)


@pytest.fixture(params=["auto", "reference"])
def backend(request):
    with qmc.use_backend(request.param):
        yield request.param


@pytest.fixture
def make(case, device):
    return partial(CASES[case], seed=7, device=device)


@cache
def expected(case, dtype):
    """The first 64 points in 3 dimensions, from the reference kernels on the CPU."""
    with qmc.use_backend("reference"):
        return CASES[case](3, seed=7, dtype=dtype).points(64)


@every_case
def test_facts_and_values(make, case, backend, dtype, device):
    sampler = make(3, dtype=dtype)
    x = sampler(64)
    assert isinstance(sampler, qmc.Sampler)
    assert isinstance(sampler, torch.nn.Module)
    assert (sampler.dim, sampler.event_shape, sampler.position) == (3, (3,), 64)
    assert (x.dtype, x.device) == (sampler.dtype, sampler.device) == (dtype, device)
    assert torch.equal(x.cpu(), expected(case, dtype))
    assert (x > 0).all() if sampler.randomized else (x >= 0).all()
    assert (x < 1).all()
    assert len(x.unique(dim=0)) == 64


@every_case
def test_a_point_depends_on_its_index_alone(make, case, backend, dtype):
    sampler = make(3, dtype=dtype)
    x = expected(case, dtype).to(sampler.device)
    assert sampler(0).shape == (0, 3)
    sampler.seek(0)
    assert torch.equal(torch.cat([sampler(3), sampler(5)]), x[:8])
    assert torch.equal(sampler.points(21, start=37), x[37:58])
    indices = torch.tensor([[63, 0, 5], [5, 17, 2]])
    assert torch.equal(sampler.at(indices), x[indices])
    assert torch.equal(sampler.at([4, 1]), x[[4, 1]])
    assert sampler.at(indices[:0]).shape == (0, 3, 3)
    assert sampler.position == 8
    sampler.seek(i=50)
    assert torch.equal(sampler(2), x[50:52])
    sampler.reset()
    assert torch.equal(sampler(1), x[:1])


@every_case
@pytest.mark.parametrize(
    ("dim", "n", "start"), [(1, 700, 0), (2, 1000, 2**32 - 300), (13, 300, 77)]
)
def test_backends_give_the_same_bits(make, dtype, dim, n, start):
    sampler = make(dim, dtype=dtype)
    n = min(n, sampler.capacity)
    start = min(start, sampler.capacity - n)
    with qmc.use_backend("reference"):
        reference = sampler.points(n, start)
    assert torch.equal(sampler.points(n, start), reference)
    assert torch.equal(sampler.at(torch.arange(start, start + n)), reference)


@randomized_cases
def test_normals_agree_with_the_quantile_of_the_uniforms(make, backend, dtype):
    sampler = make(3, dtype=dtype, replications=2)
    exact = torch.special.ndtri(sampler.points(64).cpu().double())
    normals = qmc.Gaussian(sampler)
    for z in (normals.points(64), normals.at(torch.arange(64))):
        assert torch.allclose(z.cpu().double(), exact, rtol=4 * torch.finfo(dtype).eps, atol=0)


@every_case
def test_out(make, case, backend, dtype):
    sampler = make(3, dtype=dtype)
    x = expected(case, dtype).to(sampler.device)
    guarded = x.new_full((35, 3), -1)
    for out in (guarded[1:34], x.new_empty(3, 33).T):
        assert sampler.points(33, 2, out=out) is out
        assert torch.equal(out, x[2:35])
    assert (guarded[[0, 34]] == -1).all()
    for wrong in (x.new_empty(32, 3), x.new_empty(33, 3).half()):
        with pytest.raises(ValueError, match="shape, dtype and device"):
            sampler.points(33, out=wrong)


@every_case
def test_the_far_end(make, backend):
    sampler = make(3, dtype=torch.float64)
    for start in (min(2**32 - 2, sampler.capacity - 4), sampler.capacity - 4):
        x = sampler.points(4, start)
        assert len(x.unique(dim=0)) == 4
        assert torch.equal(x, sampler.at(torch.arange(start, start + 4)))
    sampler.seek(start)
    for past in (lambda: sampler(5), lambda: sampler.points(5, start)):
        with pytest.raises(ValueError, match=f"capacity of {sampler.capacity}"):
            past()
    assert sampler.position == start
    assert torch.equal(sampler(4), x)


@every_case
def test_bad_input_changes_nothing(make):
    sampler = make(2)
    sampler(np.int64(2))
    sampler(1e1)
    calls = {
        "n must be at least 0, got -1": lambda: sampler(-1),
        "n must be a whole number, got 2.5": lambda: sampler(2.5),
        "n must be a whole number, got True": lambda: sampler(True),
        "start must be at least 0": lambda: sampler.points(1, -1),
        "index must be at most": lambda: sampler.seek(sampler.capacity + 1),
        "index must be at least 0": lambda: sampler.at([-1]),
        f"got {sampler.capacity}": lambda: sampler.at([sampler.capacity]),
        "indices must be integers": lambda: sampler.at(torch.tensor([1.0])),
        "dtype must be one of": lambda: make(2, dtype=torch.int32),
        "seed must be at least 0": lambda: make(2, seed=-1),
        "replications must be at least 1": lambda: make(2, replications=0),
        "unexpected keyword": lambda: make(2, skip=1),
    }
    for message, call in calls.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    with pytest.raises(ValueError, match=r"dim|cells|matrices"):
        make(0)
    assert sampler.position == 12


@randomized_cases
def test_seeds(make):
    def first(seed):
        return tuple(make(2, seed=seed)(8).flatten().tolist())

    torch.manual_seed(1)
    before = torch.get_rng_state()
    generator = torch.Generator().manual_seed(2)
    draws = [first(seed) for seed in (0, 1, 2**64 - 1, generator, generator, generator)]
    assert torch.equal(torch.get_rng_state(), before)
    draws += [first(None), first(None)]
    assert len(set(draws)) == len(draws)
    torch.manual_seed(1)
    assert (first(0), first(None)) == (draws[0], draws[-2])


@randomized_cases
def test_more_replications_and_dimensions_extend(make, case, backend, dtype):
    many = make(3, dtype=dtype, replications=3)
    x = many(64)
    assert x.shape == (3, 64, 3)
    assert torch.equal(x[0].cpu(), expected(case, dtype))
    assert not torch.equal(x[1], x[0])
    assert torch.equal(make(3, dtype=dtype, replications=2).points(9, 50), x[:2, 50:59])
    assert torch.equal(many.at(torch.tensor([[9], [3]])), x[:, [9, 3], None])
    if case not in DIM_DEPENDENT:
        assert torch.equal(make(5, dtype=dtype, replications=3)(64)[..., :3], x)


@randomized_cases
def test_each_point_is_uniform_over_the_replications(make):
    u = make(2, replications=512, dtype=torch.float64).at([0, 5]).cpu()

    def distance(u):
        return (u.sort(0).values - (torch.arange(512)[:, None, None] + 0.5) / 512).abs().max()

    assert distance(u) < 2.4 / 512**0.5  # Kolmogorov's law: exceeded with chance 2e-5
    assert distance(u**1.5) > 2.4 / 512**0.5


@randomized_cases
def test_spawn(make):
    sampler = make(2)
    sampler(3)
    children = [
        sampler.spawn(0),
        sampler.spawn(1),
        sampler.spawn(0).spawn(0),
        make(2, seed=8).spawn(0),
    ]
    draws = {tuple(each.points(8).flatten().tolist()) for each in (sampler, *children)}
    assert len(draws) == 5
    assert (type(children[0]), children[0].position) == (type(sampler), 0)
    assert torch.equal(children[0](8), sampler.spawn(0, replications=2)(8)[0])
    assert torch.equal(children[1](8), make(2, seed=children[1].seed)(8))
    assert make(2, replications=3).spawn(0).replications == 3
    assert sampler.position == 3


@pytest.mark.parametrize("case", PLAIN)
def test_unrandomised_points_cannot_be_replicated(make):
    for call in (lambda: make(2, replications=2), lambda: make(2).spawn(0)):
        with pytest.raises(ValueError, match="scramble=True"):
            call()
    before = torch.get_rng_state()
    assert torch.equal(make(2, seed=None)(8), make(2, seed=1)(8))
    assert torch.equal(torch.get_rng_state(), before)


@every_case
def test_casts_damage_nothing(make, case):
    sampler = make(3)
    sampler(1)
    for half in (torch.float16, torch.bfloat16):
        sampler.to(half).reset()
        x = sampler(64).cpu()
        rounded = expected(case, torch.float32).to(half)
        assert torch.equal(x, rounded.clamp(max=1 - torch.finfo(half).eps / 2))
    sampler.double().reset()
    assert torch.equal(sampler(64).cpu(), expected(case, torch.float64))
    assert not list(sampler.buffers())


@every_case
def test_state_and_copies_resume(make):
    sampler = make(3, seed=2**63 + 5)
    sampler(5)
    file = io.BytesIO()
    torch.save(sampler.state_dict(), file)
    assert file.tell() < 4096
    loaded = make(3, seed=1)
    loaded(1)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    twins = [loaded, copy.deepcopy(sampler), pickle.loads(pickle.dumps(sampler))]
    following = sampler(4)
    for twin in twins:
        assert (twin.seed, twin.position) == (sampler.seed, 5)
        assert torch.equal(twin(4), following)


@every_case
def test_another_default_device(case):
    with torch.device("meta"):
        assert CASES[case](3)(5).is_meta
        sampler = CASES[case](3, seed=7, device="cpu")
        assert torch.equal(sampler(64), expected(case, torch.float32))
        assert torch.equal(sampler.at([3]), expected(case, torch.float32)[3:4])
        moved = CASES[case](3, seed=7).to_empty(device="cpu")
    assert torch.equal(moved(64), expected(case, torch.float32))


@every_case
def test_first_use_under_inference_mode(make):
    with torch.inference_mode():
        sampler = make(3)
        sampler(4)
    weight = torch.ones(3, requires_grad=True, device=sampler.device)
    (sampler(4) * weight).sum().backward()
    assert torch.allclose(weight.grad, sampler.points(4, 4).sum(0))
