"""The compiled module, csrc/bindings. Arrays are contiguous tensors that need no gradient."""

from collections.abc import Callable

from torch import Tensor

_Parameters = tuple[Tensor, ...]  # means, quats, scales, opacities
_Lens = tuple[Tensor, Tensor | None, Tensor, Tensor]  # directions, origins, cones, children
_Frame = tuple[_Lens, Tensor, Tensor, int, float, Tensor, Tensor]  # lens, shapes, features, shading, bin()'s lists
_Blended = tuple[Tensor, Tensor, Tensor | None]  # harmonics, accumulation, surface
_Decoder = tuple[Tensor, int, int, Tensor, Tensor, Tensor]  # weights, width, layers, harmonics, directions, view

def simd_levels() -> list[str]: ...

class Cpu:
    def __init__(self, level: str, threads: int, /) -> None: ...
    @property
    def shape_floats(self) -> int: ...
    @property
    def gradient_floats(self) -> int: ...
    def setup(
        self,
        parameters: _Parameters,
        features: Tensor,
        camera_to_world: Tensor,
        order_by_distance: bool,
        min_weight: float,
        shapes: Tensor,
        keys: Tensor,
        /,
    ) -> None: ...
    def setup_backward(
        self,
        parameters: _Parameters,
        camera_to_world: Tensor,
        keys: Tensor,
        v_shapes: Tensor,
        v_parameters: _Parameters,
        /,
    ) -> None: ...
    def bin(
        self,
        lens: _Lens,
        shapes: Tensor,
        keys: Tensor,
        first_pair_from_tile: Tensor,
        allocate: Callable[[int], Tensor],
        /,
    ) -> Tensor: ...
    def blend(self, frame: _Frame, out: _Blended, masks: Tensor, /) -> None: ...
    def blend_backward(
        self, frame: _Frame, out: _Blended, v_out: _Blended, masks: Tensor, v_shapes: Tensor, v_features: Tensor, /
    ) -> None: ...
    def decode(self, decoder: _Decoder, colours: Tensor, /) -> None: ...
    def decode_backward(
        self, decoder: _Decoder, v_colours: Tensor, v_harmonics: Tensor, v_weights: Tensor, /
    ) -> None: ...
    def photometric(
        self,
        image: Tensor,
        target: Tensor,
        weights: Tensor | None,
        v_absolute: float,
        v_similarity: float,
        v_image: Tensor,
    ) -> tuple[float, float, float]: ...
