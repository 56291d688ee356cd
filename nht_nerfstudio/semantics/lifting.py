"""Adding a semantic head to a finished scene, whose geometry and colours stay as they are.

The encoder sees the scene's own pictures, so no photo is needed. Each primitive gets the mean of the features of the
pixels that it shows in, as in LUDVIG (https://arxiv.org/abs/2410.14462). That takes one pass and no training, and the
many views average a patch's speckle away.
"""

import math
from dataclasses import replace

import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.console import progress
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.head import Head
from nht_nerfstudio.scene.scene import Scene, draw_colours, start_views, viewpoints_of
from nht_nerfstudio.semantics.components import principal_axes
from nht_nerfstudio.semantics.encoder import Encoder
from nht_nerfstudio.semantics.survey import weighted_sums

# The features are spread over views of about this many pixels for each primitive, in all of them together.
_PIXELS_PER_PRIMITIVE = 60
_MIN_SIDE = 160
_MAX_CODE = 127
_WHITE = 1.0, 1.0, 1.0


def with_added_head(scene: Scene, encoder: Encoder, size: int, components: int) -> Scene:
    """The encoder sees each start camera's picture with that longer side. A code has that many components."""
    scene = replace(scene, head=None)
    device = scene.decoder.device
    count = len(viewpoints_of(scene))
    # `nht features` lays a transparent photo over white too.
    background = None if scene.background is None else _WHITE
    pictures = [draw_colours(scene, view, background) for view in start_views(scene, size)]
    maps = [encoder.encode(picture, size).half() for picture in progress(pictures, count, "Encoding views")]
    if not all(features.isfinite().all() for features in maps):
        raise InputError("The encoder gives NaN for the scene's pictures. Its weights are damaged: fetch them again.")
    basis = principal_axes((features.float() for features in maps), components).to(device)

    sums = torch.zeros(len(scene), len(basis) + 1, device=device)
    side = max(_MIN_SIDE, math.sqrt(_PIXELS_PER_PRIMITIVE * len(scene) / count))
    for view, picture, features in zip(start_views(scene, side), pictures, maps, strict=True):
        sums += weighted_sums(scene, view, _at_pixels(encoder.finished(features.float(), picture, basis), view))
    sums, weights = sums.nan_to_num(0, 0, 0).split([len(basis), 1], dim=1)
    means = _for_unseen_too(functional.normalize(sums), weights[:, 0] > 0, scene)

    units = means.abs().amax(0).clamp(min=1e-12) / _MAX_CODE
    codes = (means / units).round()
    inputs = functional.pad(codes, (0, 1), value=1)
    moments = inputs.T @ (inputs * weights / weights.sum())
    head = Head(functional.pad(basis.T * units, (0, 1)), moments, encoder.text_model, codes.to(torch.int8))
    return replace(scene, head=head)


def _at_pixels(features: Tensor, view: View) -> Tensor:
    """Resizes a map [h, w, C] to the view, and appends a channel of ones."""
    size = view.ray_grid.height, view.ray_grid.width
    resized = functional.interpolate(features.permute(2, 0, 1)[None], size, mode="bilinear")[0]
    return functional.pad(resized.permute(1, 2, 0), (0, 1), value=1)


def _for_unseen_too(values: Tensor, is_seen: Tensor, scene: Scene) -> Tensor:
    """Gives each primitive that no view shows the values of the nearest one that is seen."""
    if not is_seen.any():
        raise InputError("The scene's cameras see none of it, so there is nothing to describe.")
    centres = scene.primitives.centres.nan_to_num(0, 0, 0)
    _, nearest = KDTree(centres[is_seen].cpu().numpy()).query(centres[~is_seen].cpu().numpy())
    return values.index_put((~is_seen,), values[is_seen][torch.from_numpy(nearest).to(values.device)])
