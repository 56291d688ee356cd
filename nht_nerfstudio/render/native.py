"""Which native engine runs, and on how many threads."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.primitives import GAUSSIAN, Kind
from nht_nerfstudio.render.cuda import CudaEngine
from nht_nerfstudio.render.kernel_args import RayGridArgs

# Every ns-* command imports this module, so a broken build may only fail once it is used.
try:
    from nht_nerfstudio import _native
except ImportError as error:
    _import_failure: str | None = str(error)
else:
    _import_failure = None

MAX_IMAGE_SIDE = 16384  # This is kMaxImageSide in csrc/core/args.h.
MAX_PRIMITIVES = 50_000_000
MAX_PAIRS = 1 << 28
"""A frame has at most this many pairs of a primitive and a tile that it may touch. A pair takes 16 to 40 bytes."""

_level: ContextVar[str | None] = ContextVar("level", default=None)
_rounding: ContextVar[bool | None] = ContextVar("rounding", default=None)
_cuda_module: ContextVar[Any] = ContextVar("cuda_module", default=None)
_threads_from_torch: list[int] = []


def simd_levels() -> list[str]:
    """Returns the SIMD levels that run on this processor, fastest first."""
    if _import_failure:
        raise InputError(
            f"The compiled part of nht-nerfstudio does not load ({_import_failure}). "
            "Install the package again with `pip install .`, on a machine with a C++ compiler."
        )
    return _native.simd_levels()


def cuda_build() -> str:
    """Returns the compiler and the architectures of the CUDA kernels, or "" if this build has none."""
    return "" if _import_failure else _native.cuda_build


def use_level(level: str) -> AbstractContextManager[None]:
    """Runs the kernels of another SIMD level than the fastest, for checks and benchmarks."""
    return _setting(_level, level)


def use_rounding(rounds: bool) -> AbstractContextManager[None]:
    """Has the CPU decode pictures in bfloat16, or in float32. By default it takes the faster."""
    return _setting(_rounding, rounds)


def rounding() -> bool | None:
    return _rounding.get()


def use_cuda_module(module: Any) -> AbstractContextManager[None]:
    """Sends tensors of any device down the CUDA path, to that module's kernels. The emulator comes in this way."""
    return _setting(_cuda_module, module)


@contextmanager
def _setting(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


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
    """Returns the number of threads for the kernels. It is torch's, so OMP_NUM_THREADS and set_num_threads apply."""
    if _threads_from_torch:
        return _threads_from_torch[-1]
    return torch.get_num_threads()


def cpu_engine(kind: Kind = GAUSSIAN) -> _native.Cpu:
    level = _level.get() or simd_levels()[0]
    return _native.Cpu(level, thread_count(), kind.name)


def cuda_module() -> Any:
    return _cuda_module.get() or _native


def cuda_engine(device: torch.device, kind: Kind = GAUSSIAN) -> CudaEngine:
    return CudaEngine(cuda_module(), device, kind.name)


def hit_lists() -> _native.HitLists:
    """Returns an empty store for the hits that the CPU's forward blend keeps for its backward pass."""
    return _native.HitLists()


def workspace() -> _native.Workspace:
    return _native.Workspace()


def runs_cuda_kernels(tensor: Tensor) -> bool:
    return tensor.is_cuda or _cuda_module.get() is not None


def engine_for(tensor: Tensor, kind: Kind = GAUSSIAN) -> _native.Cpu | CudaEngine:
    """Returns the engine that runs where the tensor is."""
    if not runs_cuda_kernels(tensor):
        return cpu_engine(kind)
    return cuda_engine(tensor.device, kind)


def build_ray_grid(args: RayGridArgs) -> None:
    """Fills the outputs, where they are."""
    directions = args.rays.directions
    if runs_cuda_kernels(directions):
        cuda_engine(directions.device).build_ray_grid(args)
    else:
        _native.build_ray_grid(args, thread_count())


def plain(tensor: Tensor) -> Tensor:
    """Returns the tensor as the native code takes it."""
    return tensor.detach().contiguous()


def plain_or_none(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else plain(tensor)
