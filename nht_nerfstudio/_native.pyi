"""The compiled module, csrc/bindings. Arrays are contiguous tensors that need no gradient."""

from collections.abc import Callable, Sequence

from torch import Tensor

_Arrays = tuple[Tensor | None, ...]
_Parameters = tuple[Tensor, ...]  # means, quats, scales, opacities
_Camera = tuple[Tensor, bool, float, float]  # camera_to_world, order by distance, a pixel's angle and size
_Lens = tuple[Tensor, Tensor | None, Tensor, Tensor]  # directions, origins, cones, children
_Frame = tuple[_Lens, Tensor, Tensor, int, float, Tensor, Tensor]  # lens, shapes, features, shading, bin()'s lists
_Binned = tuple[_Lens, Tensor, Tensor, Tensor]  # lens, shapes, keys, features
_Loss = _Arrays  # image, target, weights or None, factors, sums, v_image
_Blended = _Arrays  # harmonics, accumulation, surface or None
_Trained = tuple[Tensor | float | None, ...]  # values, gradients or None, both moments, rate
_Decoder = tuple[Tensor | int | None, ...]  # weights, width, layers, outputs, harmonics, directions, view

cuda_build: str

def simd_levels() -> list[str]: ...

class _Kernels:
    """What all back ends take alike."""

    @property
    def shape_floats(self) -> int: ...
    @property
    def feedback_floats(self) -> int: ...
    def setup(
        self, parameters: _Parameters, camera: _Camera, min_weight: float, shapes: Tensor, keys: Tensor, /
    ) -> None: ...
    def setup_backward(
        self, parameters: _Parameters, camera: _Camera, feedback: Tensor, v_parameters: _Parameters, /
    ) -> None: ...
    def blend(self, frame: _Frame, out: _Blended, masks: Tensor, /) -> None: ...
    def blend_backward(
        self,
        frame: _Frame,
        out: _Blended,
        v_out: _Blended,
        masks: Tensor,
        errors: Tensor | None,
        feedback: Tensor,
        v_features: Tensor,
    ) -> None: ...
    def update(
        self, groups: Sequence[_Trained], seen: Tensor | None, settings: tuple[object, ...], faults: Tensor
    ) -> None: ...
    def spherical(self, coefficients: Tensor, offsets: Tensor, colours: Tensor, gradients: _Arrays, /) -> None: ...

class Cpu(_Kernels):
    def __init__(self, level: str, threads: int, kind: int, /) -> None: ...
    def bin(
        self, binned: _Binned, max_pairs: int, first_pair_from_tile: Tensor, allocate: Callable[[int], Tensor], /
    ) -> Tensor: ...
    def decode(self, decoder: _Decoder, out: _Arrays, probe: tuple[Tensor, Tensor] | None) -> None: ...
    def decode_backward(self, decoder: _Decoder, v_out: _Arrays, v_harmonics: Tensor, v_weights: Tensor, /) -> None: ...
    def photometric(self, loss: _Loss, /) -> None: ...

class Cuda(_Kernels):
    """Only in a build with CUDA."""

    def __init__(self, device: int, stream: int, kind: int, /) -> None: ...
    def list_tiles(self, binned: _Binned, primitive_from_rank: Tensor, ends: Tensor, pairs: Tensor | None) -> None: ...
    def photometric(self, loss: _Loss, slopes: Tensor, /) -> None: ...
