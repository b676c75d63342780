import importlib

import pytest

import torchqmc as qmc


@pytest.mark.parametrize("suffix", ["", *(f".{name}" for name in (*qmc._MODULES, "construct"))])
def test_every_exported_name_is_there_and_documented(suffix):
    module = importlib.import_module(f"torchqmc{suffix}")
    assert all(getattr(module, name).__doc__ for name in module.__all__)
    with pytest.raises(AttributeError, match="no attribute 'sobol'"):
        _ = module.sobol
