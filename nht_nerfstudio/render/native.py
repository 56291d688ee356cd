"""Which native engine runs, and on how many threads."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from nht_nerfstudio import _native

_level: ContextVar[str] = ContextVar("level", default=_native.simd_levels()[0])
_threads_from_torch: list[int] = []


def simd_levels() -> list[str]:
    """The SIMD levels that run on this processor, fastest first."""
    return _native.simd_levels()


@contextmanager
def use_level(level: str) -> Iterator[None]:
    """Runs the kernels of another SIMD level than the fastest, for tests and benchmarks."""
    token = _level.set(level)
    try:
        yield
    finally:
        _level.reset(token)


@contextmanager
def threads_to_kernels() -> Iterator[None]:
    """Gives torch's threads to the native kernels for a while.

    torch's workers spin between operations, which takes cores from our threads, and stalls them all when another
    process is busy. So a loop whose heavy work is native runs the rest on one thread.
    """
    before = torch.get_num_threads()
    _threads_from_torch.append(thread_count())
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _threads_from_torch.pop()


def thread_count() -> int:
    """As many as torch is set to use, so OMP_NUM_THREADS and torch.set_num_threads apply."""
    return (_threads_from_torch[-1:] or [torch.get_num_threads()])[0]


def cpu_engine() -> _native.Cpu:
    return _native.Cpu(_level.get(), thread_count())


def plain(tensor: Tensor) -> Tensor:
    """The tensor as the native code takes it."""
    return tensor.detach().contiguous()
