"""Counts the bytes that the CUDA path moves, by running the product's own Python on tensors that hold no data.

An operation of torch reads its inputs and writes its outputs once. So does a kernel, except where `_kernel_bytes`
says otherwise. A kernel that reads an array again, as neighbouring tiles do a primitive, finds it in the L2 cache.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from nht_nerfstudio.decoder import engines
from nht_nerfstudio.primitives import KINDS
from nht_nerfstudio.render import cuda, native
from nht_nerfstudio.scene import frame

_MULTIPROCESSORS = 128
_INDEX_BYTES = 8


class Launch(NamedTuple):
    name: str
    """The name of a kernel's binding, or "sort", or "torch" for all other operations."""
    nbytes: float


@contextmanager
def counted(pairs: int, engine: engines.Engine) -> Iterator[list[Launch]]:
    """Yields a list that gains every launch on meta tensors. Each frame has so many `pairs`."""
    launches: list[Launch] = []
    module = SimpleNamespace(Cuda=lambda _device, _stream, kind: _Kernels(kind, launches))
    with (
        native.use_cuda_module(module),
        mock.patch.object(cuda, "read_count", lambda _: pairs),
        mock.patch.object(cuda, "_EMULATED_MULTIPROCESSORS", _MULTIPROCESSORS),
        mock.patch.object(engines, "gpu_engine", lambda *_: engine),
        mock.patch.object(frame, "fuses_frames", lambda *_: engine is engines.FUSED),
        mock.patch("nht_nerfstudio.training.global_adam.adam"),  # It has no meta kernel, and moves about a megabyte.
        _Operations(launches),
    ):
        yield launches


def _bytes_in(*values: Any) -> int:
    """A tensor that is broadcast counts at the size of its storage."""
    tensors = [leaf for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor)]
    return sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in tensors)


class _Operations(TorchDispatchMode):
    def __init__(self, launches: list[Launch]) -> None:
        super().__init__()
        self._launches = launches

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        name = function.overloadpacket.__name__
        on_device = any(isinstance(leaf, torch.Tensor) and leaf.is_meta for leaf in tree_leaves(result))
        if function.is_view or "empty" in name or name in ("detach", "_unsafe_view") or not on_device:
            return result
        if name == "sort":
            # A radix sort makes the indices, counts the keys, and then moves both once for each byte of a key.
            keys, size = args[0], args[0].element_size()
            passes = size * 2 * (size + _INDEX_BYTES)
            self._launches.append(Launch("sort", keys.numel() * (_INDEX_BYTES + size + passes)))
        else:
            is_fill = name.endswith(("_like", "zeros", "full", "zero_", "fill_"))
            self._launches.append(Launch("torch", _bytes_in(result) + (0 if is_fill else _bytes_in(args))))
        return result


class _Kernels:
    """Stands in for `_native.Cuda`."""

    def __init__(self, kind: str, launches: list[Launch]) -> None:
        on_cpu = native.cpu_engine(KINDS[kind])
        self.shape_floats = on_cpu.shape_floats
        self.outline_floats = 0
        self.gradient_and_stats_floats = on_cpu.gradient_and_stats_floats
        self._launches = launches

    def __getattr__(self, name: str) -> Callable[..., None]:
        return lambda *arguments: self._launches.append(_kernel_bytes(name, *arguments))


def _kernel_bytes(name: str, *arguments: Any) -> Launch:
    nbytes = _bytes_in(arguments)
    if name == "list_tiles":
        binning, lists = arguments
        nbytes -= _bytes_in(binning.rays)
        if lists.primitive_from_pair is None:
            name = "count_tiles"
        else:  # The second pass reads the shapes of only a few primitives.
            nbytes -= _bytes_in(binning.features, binning.keys, binning.shapes, lists.half_features)
    elif name == "blend_backward":  # The sums are cleared, and then read and written.
        nbytes += 2 * _bytes_in(arguments[1].gradients_and_stats, arguments[1].v_features)
    elif name == "photometric":  # The second pass reads both images again, and the slopes that the first wrote.
        nbytes += _bytes_in(arguments[0].image, arguments[0].target, arguments[1])
    elif name == "update":  # Values and moments are also written, and the geometry's gradients are checked first.
        *geometry, features = arguments[0][:5]
        nbytes += sum(3 * _bytes_in(group.values) for group in (*geometry, features))
        nbytes += sum(_bytes_in(group.gradients) for group in geometry)
    return Launch(name, nbytes)
