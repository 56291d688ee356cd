"""The rendering equation of NHT (https://arxiv.org/abs/2604.01204), equation 3, for a picture.

Harmonics are blended along each ray, and the sum is decoded. Those two are one kernel where they can be.
"""

from dataclasses import astuple, replace
from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.console import warn
from nht_nerfstudio.decoder import engines
from nht_nerfstudio.decoder.fused import kernel_network
from nht_nerfstudio.decoder.network import Probe
from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.render import selfcheck
from nht_nerfstudio.render.cuda import MAX_DECODED_LATENTS
from nht_nerfstudio.render.kernel_args import Network
from nht_nerfstudio.render.native import plain, runs_cuda_kernels
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.decoder import decode_fully, initial_weights, view_directions

TOLERANCE = 0.01  # Two engines in half precision may differ by this much in a colour.

_verdicts: dict[tuple, bool] = {}


class Frame(NamedTuple):
    colours: Tensor
    """[3, H, W] with no background."""
    accumulation: Tensor
    surface: Tensor | None
    """As in `Blended`."""
    probed: Tensor | None = None


def draw_frame(
    primitives: Primitives,
    weights: Tensor,
    appearance: Appearance,
    view: View,
    surface: bool = False,
    probe: Probe | None = None,
) -> Frame:
    """Blends and decodes, with the anti-aliasing filter. The primitives must need no gradient."""
    needs_two_stages = probe is not None or (weights.requires_grad and torch.is_grad_enabled())
    has_kernel = fuses_frames(appearance, weights.device) if runs_cuda_kernels(weights) else appearance.textured
    if has_kernel and not needs_two_stages:
        return _in_one_kernel(primitives, weights, appearance, view, surface)
    return _in_two_stages(primitives, weights, appearance, view, surface, probe)


def fuses_frames(appearance: Appearance, device: torch.device) -> bool:
    """Tells whether one kernel draws such scenes on this card. The first call checks that kernel."""
    if appearance.feature_encoding != "sincos" or appearance.latents > MAX_DECODED_LATENTS:
        return False
    if engines.gpu_engine(appearance.network, device, False) is not engines.FUSED:
        return False
    key = astuple(replace(appearance, pixel_filter=float(appearance.pixel_filter > 0))), device
    if key not in _verdicts:
        fault = _fault_in_one_kernel(appearance, device)
        if fault:
            warn(f"On this card, the kernel that both blends and decodes {fault}. Pictures take two stages instead.")
        _verdicts[key] = fault is None
    return _verdicts[key]


def fused_frame_error(appearance: Appearance, device: torch.device) -> float:
    """Returns the largest difference in colour between one kernel and two stages, on the self-check's scene."""
    generator = torch.Generator().manual_seed(0)
    primitives = selfcheck.random_primitives(appearance.kind, appearance.num_features, generator)
    primitives = primitives.to(device)
    weights = 2 * initial_weights(appearance, generator).to(device)  # Larger weights give a picture with contrast.
    given = primitives, weights, appearance, selfcheck.pinhole_view(device)
    difference = _in_one_kernel(*given, surface=False).colours - _in_two_stages(*given, surface=False).colours
    return float(difference.abs().max())


def _fault_in_one_kernel(appearance: Appearance, device: torch.device) -> str | None:
    try:
        error = fused_frame_error(appearance, device)
    except RuntimeError as failure:
        return f"fails ({failure})"
    return None if error < TOLERANCE else f"gives wrong colours (largest error {error:.1e})"


def _in_two_stages(
    primitives: Primitives,
    weights: Tensor,
    appearance: Appearance,
    view: View,
    surface: bool,
    probe: Probe | None = None,
) -> Frame:
    blended = rasterize(primitives, view, appearance.picture_options, surface)
    decoded = decode_fully(weights, appearance, blended.harmonics, view, probe=probe)
    return Frame(decoded.colours, blended.accumulation, blended.surface, decoded.probed)


@torch.no_grad()
def _in_one_kernel(primitives: Primitives, weights: Tensor, appearance: Appearance, view: View, surface: bool) -> Frame:
    sizes = appearance.network
    directions = view_directions(appearance, view)
    if runs_cuda_kernels(weights):
        network = kernel_network(sizes, weights, directions)
    else:
        network = Network(plain(weights), sizes.width, sizes.layers, sizes.outputs, plain(directions.turn))
    return Frame(*rasterize(primitives, view, appearance.picture_options, surface, network=network))
