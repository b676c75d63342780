"""Intel MKL's unscrambled Sobol' generator, called through ctypes."""

import ctypes
import sys
from pathlib import Path

import torch

_SOBOL = 6 << 20
_UNIFORM_STANDARD, _GAUSSIAN_ICDF = 0, 2


def sobol_filler(out, normal):
    """A function that fills `out` with the next points, or None if MKL is not installed."""
    found = sorted(Path(sys.prefix).glob("lib/libmkl_rt.so*"))
    if not found:
        return None
    library, stream = ctypes.CDLL(str(found[0])), ctypes.c_void_p()
    letter, real = ("s", ctypes.c_float) if out.dtype == torch.float32 else ("d", ctypes.c_double)
    generate = getattr(library, f"v{letter}Rng{'Gaussian' if normal else 'Uniform'}")
    method = _GAUSSIAN_ICDF if normal else _UNIFORM_STANDARD
    _check(library.vslNewStream(ctypes.byref(stream), _SOBOL, out.shape[1]))
    target = ctypes.c_void_p(out.data_ptr())
    return lambda: _check(generate(method, stream, out.numel(), target, real(0), real(1)))


def _check(status):
    if status:
        raise RuntimeError(f"MKL returned the status {status}")
