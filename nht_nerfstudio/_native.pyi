"""The compiled module, csrc/bindings. render/kernel_args.py describes its arguments."""

from collections.abc import Callable

from torch import Tensor

from nht_nerfstudio.render.blend import Blended
from nht_nerfstudio.render.cuda_args import DecodeArgs, DecodeBackwardArgs, ListArgs
from nht_nerfstudio.render.kernel_args import (
    BinArgs,
    BlendBackwardArgs,
    Decoded,
    DecoderArgs,
    DecoderGradients,
    Frame,
    LossArgs,
    Network,
    OutputArgs,
    Probe,
    RayGridArgs,
    SetupArgs,
    SetupBackwardArgs,
    SphericalArgs,
    UpdateArgs,
)
from nht_nerfstudio.render.step_args import NetworkUpdateArgs, StepBackwardArgs, StepRenderArgs

cuda_build: str

def simd_levels() -> list[str]: ...
def parallel_seconds() -> float: ...
def build_ray_grid(args: RayGridArgs, threads: int, /) -> None: ...

class HitLists:
    """The pixels that each primitive hit in a frame, which the CPU's backward blend reads."""

    def hits_by_pair(self) -> list[int]: ...

class Workspace:
    """The memory that the CPU's training step keeps from one step to the next."""

class _Kernels:
    """The methods that all back ends have. An engine serves one kind of primitive, named as in csrc/core/kinds.h."""

    @property
    def shape_floats(self) -> int: ...
    @property
    def outline_floats(self) -> int: ...
    @property
    def gradient_and_stats_floats(self) -> int: ...
    def setup_backward(self, args: SetupBackwardArgs, /) -> None: ...
    def blend(self, frame: Frame, out: Blended, /) -> None: ...
    def blend_backward(self, frame: Frame, args: BlendBackwardArgs, /) -> None: ...
    def update(self, args: UpdateArgs, /) -> None: ...
    def spherical(self, args: SphericalArgs, /) -> None: ...

class Cpu(_Kernels):
    def __init__(self, level: str, threads: int, kind: str, /) -> None: ...
    def bin(
        self,
        setup: SetupArgs,
        args: BinArgs,
        max_pairs: int,
        first_pair_from_tile: Tensor,
        allocate: Callable[[int], Tensor],
        /,
    ) -> Tensor:
        """Sets the shapes up, and bins them while they are in cache."""
    def blend_and_decode(self, frame: Frame, network: Network, out: Blended, rounds: bool | None, /) -> None:
        """`rounds` asks for the decoder's products in bfloat16. With None, they are if that is faster."""
    def write_outputs(self, args: OutputArgs, /) -> None: ...
    def decode(self, decoder: DecoderArgs, out: Decoded, probe: Probe | None) -> None: ...
    def decode_backward(self, decoder: DecoderArgs, gradients: DecoderGradients, /) -> None: ...
    def photometric(self, args: LossArgs, /) -> None: ...
    def render_step(self, workspace: Workspace, args: StepRenderArgs, /) -> bool:
        """Returns false, with nothing drawn, if the frame has too many pairs."""
    def backward_step(
        self, workspace: Workspace, args: StepBackwardArgs, /
    ) -> tuple[float, float, float, float, float, float, float, bool, bool]:
        """Returns the fields of a `StepResult`."""
    def update_network(self, args: NetworkUpdateArgs, /) -> None: ...

class Cuda(_Kernels):
    """Only a build with CUDA has this class."""

    def __init__(self, device: int, stream: int, kind: str, /) -> None: ...
    def blend_and_decode(self, frame: Frame, network: Network, out: Blended, /) -> None: ...
    def setup(self, args: SetupArgs, /) -> None: ...
    def list_tiles(self, args: BinArgs, lists: ListArgs, /) -> None: ...
    def build_ray_grid(self, args: RayGridArgs, /) -> None: ...
    def decode(self, args: DecodeArgs, out: Decoded, /) -> None: ...
    def decode_backward(self, args: DecodeArgs, backward: DecodeBackwardArgs, /) -> None: ...
    def photometric(self, args: LossArgs, slopes: Tensor, /) -> None: ...
