"""Torch's OpenMP threads, lent to our kernels while the two take turns.

After each of torch's operations its threads spin for a while, and take the cores from ours: that
doubled the time of an estimate. A plain draw never borrows them, because a process that has started
them cannot use them after a fork.
"""

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch

_Job = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PROCESS = os.getpid()
_local = threading.local()


@contextlib.contextmanager
def between_torch_operations() -> Iterator[None]:
    """Declare that this thread is about to alternate between our kernels and torch's."""
    before, _local.borrow = getattr(_local, "borrow", False), True
    try:
        yield
    finally:
        _local.borrow = before


def is_available() -> bool:
    """Whether `run` may be called here and now."""
    return getattr(_local, "borrow", False) and os.getpid() == _PROCESS and _parallel() is not None


def run(job: Callable[[], None]) -> None:
    """Call `job` on each of torch's threads at once."""
    errors: list[BaseException] = []

    def guarded(_: object) -> None:
        try:
            job()
        except BaseException as error:  # ctypes would print it and carry on
            errors.append(error)

    _parallel()(_Job(guarded), None, torch.get_num_threads(), 0)
    if errors:
        raise errors[0]


@functools.cache
def _parallel() -> Any:
    """`GOMP_parallel` of the very runtime that torch links to, on Linux."""
    try:
        function = ctypes.CDLL(
            str(Path(torch.__file__).parent / "lib/libtorch_cpu.so")
        ).GOMP_parallel
    except (OSError, AttributeError):
        return None
    function.argtypes, function.restype = (
        [_Job, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint],
        None,
    )
    return function
