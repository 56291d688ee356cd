"""The compiled module for 2D images, csrc/image. Arrays are contiguous tensors that need no gradient."""

from torch import Tensor

_Rings = tuple[Tensor, Tensor]  # starts, members
_Vertices = tuple[Tensor, Tensor, _Rings]  # positions, features, rings
_Samples = tuple[Tensor, ...]  # knots, corners, points, patches
_Predicted = tuple[Tensor, _Rings, Tensor, Tensor, Tensor]  # points, rings, order, steps, codes (out)

def triangulate(points: Tensor, corners: Tensor, across: Tensor, rings: _Rings, /) -> int: ...
def quantise(arrays: _Predicted, wanted: Tensor, dead_zones: Tensor, taken: Tensor, contexts: Tensor, /) -> None: ...
def restore(arrays: _Predicted, taken: Tensor, counts: Tensor, /) -> bool: ...

class _Kernels:
    def make_knots(self, vertices: _Vertices, knots: Tensor, /) -> None: ...
    def make_knots_backward(
        self, vertices: _Vertices, knots: Tensor, v_knots: Tensor, v_vertices: Tensor, /
    ) -> None: ...
    def locate(
        self,
        positions: Tensor,
        corners: Tensor,
        across: Tensor,
        hints: Tensor,
        cells_per_unit: float,
        points: Tensor,
        patches: Tensor,
        /,
    ) -> None: ...
    def interpolate(self, samples: _Samples, field: Tensor, /) -> None: ...
    def interpolate_backward(self, samples: _Samples, v_field: Tensor, v_knots: Tensor, /) -> None: ...

class Cpu(_Kernels):
    def __init__(self, threads: int, /) -> None: ...

class Cuda(_Kernels):
    """Only in a build with CUDA."""

    def __init__(self, device: int, stream: int, /) -> None: ...
