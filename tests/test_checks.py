import numpy as np
import pytest
import torch

import torchqmc as qmc
from torchqmc import _checks


@pytest.mark.parametrize(
    "half", [0.5, np.float32(0.5), np.array(0.5), torch.tensor([0.5], requires_grad=True)]
)
def test_a_number_may_come_in_any_wrapping(half):
    assert _checks.real("x", half, 0, 1) == 0.5


@pytest.mark.parametrize("value", ["0.5", True, np.ones(2), None])
def test_other_things_are_no_numbers(value):
    with pytest.raises(TypeError, match="x must be a number"):
        _checks.real("x", value)


def test_a_warning_points_at_the_caller():
    with pytest.warns(UserWarning, match="rounded") as caught:
        estimate = qmc.integrate(lambda x: x, qmc.Sobol(2, seed=0), n=1000)
    assert caught[0].filename == __file__
    assert f"{estimate:.1f}" == "[0.5 +- 0.0, 0.5 +- 0.0]"
