import pickle

import pytest
import torch

import torchqmc as qmc
from torchqmc.compat import SobolEngine

Torch = torch.quasirandom.SobolEngine


def test_it_has_every_public_member_of_torchs():
    assert {name for name in dir(Torch(2)) if not name.startswith("_")} <= set(dir(SobolEngine(2)))
    assert (SobolEngine.MAXBIT, SobolEngine.MAXDIM) == (Torch.MAXBIT, Torch.MAXDIM)
    for arguments in ((3,), (3, True), (3, True, -5)):
        assert repr(SobolEngine(*arguments)) == repr(Torch(*arguments))


def test_unscrambled_it_follows_torchs_step_by_step(dtype, device):
    ours, theirs = SobolEngine(40, device=device), Torch(40)
    assert torch.equal(ours.sobolstate.cpu(), theirs.sobolstate)
    steps = [
        lambda engine: engine.draw(),
        lambda engine: engine.draw(3, dtype=dtype),
        lambda engine: engine.draw_base2(2, dtype=dtype),
        lambda engine: engine.fast_forward(1000).draw(5, out=torch.empty(0)),
        lambda engine: engine.reset().draw(2, dtype=dtype),
    ]
    for step in steps:
        found, wanted = step(ours).cpu(), step(theirs)
        assert found.dtype == wanted.dtype
        assert torch.equal(found, wanted)
        assert ours.num_generated == theirs.num_generated
        assert torch.equal(ours.quasi.cpu(), theirs.quasi)
        assert torch.equal(ours.shift.cpu(), theirs.shift)


def test_scrambled_it_gives_our_points():
    engine = SobolEngine(3, scramble=True, seed=4)
    x = engine.draw(8, dtype=torch.float64)
    assert torch.equal(x, qmc.Sobol(3, order="gray", seed=4, dtype=torch.float64)(8))
    assert torch.equal(engine.quasi, (x[-1] * 2**30).long())
    assert torch.equal(pickle.loads(pickle.dumps(engine)).draw(2), engine.draw(2))


def test_bad_input():
    engine = SobolEngine(2).fast_forward(3)
    with pytest.raises(ValueError, match="make 7"):
        engine.draw_base2(2)
    with pytest.raises(ValueError, match="at most 21201"):
        SobolEngine(21202)
    assert engine.num_generated == 3
