"""The images that `Scene.render` returns, from a frame's planes."""

from torch import Tensor

from nht_nerfstudio.render.blend import Blended, Surface
from nht_nerfstudio.render.kernel_args import OutputArgs
from nht_nerfstudio.render.native import cpu_engine, plain, runs_cuda_kernels

_CHANNELS = {"rgb": 3, "depth": 1, "accumulation": 1, "normals": 3}


def outputs_of(colours: Tensor, accumulation: Tensor, surface: Tensor, camera_to_world: Tensor) -> dict[str, Tensor]:
    """Takes the finished colours [3, H, W], and the other two planes of `Blended`."""
    if runs_cuda_kernels(colours) or colours.requires_grad:
        return outputs_with_torch(colours, accumulation, surface, camera_to_world)
    outputs = {name: colours.new_empty(*accumulation.shape, channels) for name, channels in _CHANNELS.items()}
    frame = Blended(plain(colours), plain(accumulation), plain(surface))
    cpu_engine().write_outputs(OutputArgs(frame, plain(camera_to_world), **outputs))
    return outputs


def outputs_with_torch(
    colours: Tensor, accumulation: Tensor, surface: Tensor, camera_to_world: Tensor
) -> dict[str, Tensor]:
    distance, normal, _ = Surface.of(surface)
    accumulation = accumulation.clamp(max=1)
    depth = distance / accumulation.clamp(min=1e-10)
    normals = (camera_to_world.detach()[:, :3] @ normal.flatten(1)).view_as(normal)
    normals *= normals.square().sum(0).clamp_(min=1e-24).rsqrt_()
    return {
        "rgb": as_rgb(colours),
        "depth": depth.where(accumulation > 0, depth.max())[..., None],
        "accumulation": accumulation[..., None],
        "normals": normals.permute(1, 2, 0).contiguous(),
    }


def as_rgb(colours: Tensor) -> Tensor:
    """[3, H, W] -> [H, W, 3], from 0 to 1."""
    return colours.clamp(0, 1).permute(1, 2, 0).contiguous()
