"""Baking a scene to ordinary splats, by training them on the scene's own pictures."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.baking.distil import MIN_OPACITY, MIN_STRIDE, distil
from nht_nerfstudio.baking.picture import Picture
from nht_nerfstudio.baking.randomness import camera_generator
from nht_nerfstudio.console import progress, say
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.novel_views.extent import SceneExtent, measure_extent
from nht_nerfstudio.novel_views.nearby import nearby_views
from nht_nerfstudio.primitives import GAUSSIAN, Primitives
from nht_nerfstudio.primitives.ellipsoid import FLATNESS, quats_from_z, unit_quats
from nht_nerfstudio.reduction.fewer import STEPS, with_fewer
from nht_nerfstudio.reduction.teacher import Teacher
from nht_nerfstudio.render.blend import SH_BASE, SH_FEATURES, BlendOptions
from nht_nerfstudio.render.native import threads_to_kernels
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.decoder import even_directions
from nht_nerfstudio.scene.scene import BLACK, Scene, draw, draw_colours, drawable, learnt_background
from nht_nerfstudio.scene.viewpoints import Viewpoint, views_of
from nht_nerfstudio.training import memory

MAX_GROWTH = 3
_MIN_GROWTH = 1.5
# A reduction takes this share of the baking's steps. It need only place the primitives.
_REDUCING_EFFORT = 0.2

_STEPS = {"cpu": 1200, "cuda": 6000}
_LONGEST_SIDE = {"cpu": 800, "cuda": 1600}
_STEPS_PER_VIEW = 6
_MAX_VIEWS = 400
# The splats' first colours come from at most this many pictures, at this pixel stride.
_COLOURING_PICTURES = 64
_COLOURING_STRIDE = 4
_MAX_SKY_SPLATS = 2000
_SKY_OPACITY_LOGIT = 3.0
# A sky splat that is no brighter than this in any channel is black, and so is not needed.
_BLACK_LEVEL = 0.02


def bake(scene: Scene, steps: int | None = None, max_count: int | None = None) -> Primitives:
    """Returns Gaussians with spherical harmonics that look like the scene on black. There are at most 3 times as many.

    Each primitive starts as one splat of its mean colour. Those that then differ most from the scene, because one
    colour cannot carry their texture, are split. If `max_count` leaves no room for that, the scene is first reduced.
    """
    scene = drawable(scene)
    if steps is None:
        steps = _STEPS[scene.decoder.device.type]
    if steps < 1:
        raise InputError(f"--steps is {steps}. It must be at least 1.")
    if len(scene) == 0:
        raise InputError("The scene has no primitives, so there is nothing to bake. Cut less away.")
    extent = measure_extent(scene)
    max_count = min(max_count or MAX_GROWTH * len(scene), MAX_GROWTH * len(scene))
    if (free := memory.free_bytes(scene.decoder.device)) is not None:
        pixels = max(optics.width * optics.height for optics, _ in extent.viewpoints) // MIN_STRIDE**2
        affordable = memory.affordable_primitives(Appearance(feature_encoding="sh"), pixels, free)
        max_count = min(max_count, max(affordable, 1))
    # ns-export turns gradients off.
    with threads_to_kernels(), torch.enable_grad():
        pictures = _draw_pictures(scene, extent, count=min(steps // _STEPS_PER_VIEW, _MAX_VIEWS))
        if (first_count := math.ceil(max_count / _MIN_GROWTH)) < len(scene):
            say(f"To leave room for at most {max_count:,} splats, the scene's {len(scene):,} primitives are reduced.")
            scene = with_fewer(Teacher(scene), scene, first_count, effort=_REDUCING_EFFORT * steps / STEPS)
        splats = distil(_initial_splats(scene, extent, pictures, max_count), pictures, steps, max_count)
    is_visible = splats.opacities.sigmoid() > MIN_OPACITY
    return splats.changed(quats=unit_quats(splats.quats)).rows(is_visible)


def _draw_pictures(scene: Scene, extent: SceneExtent, count: int) -> list[Picture]:
    """Draws the training pictures. A learnt background is part of them. With a flat one, they have alpha instead."""
    device = scene.decoder.device
    viewpoints = nearby_views(extent, count, scene.primitives.centres, camera_generator())
    # Cameras of equal optics follow each other, so that they share a ray grid.
    viewpoints.sort(key=_optics_key)
    views = views_of(viewpoints, _LONGEST_SIDE[device.type], device)
    pictures = []
    for view in progress(views, len(viewpoints), "Drawing views"):
        if scene.background is None:
            image = draw_colours(scene, view)
        else:
            outputs = draw(scene, view, BLACK)
            image = torch.cat([outputs["rgb"], outputs["accumulation"]], dim=2)
        pixels = (255 * image.permute(2, 0, 1)).round().byte().contiguous().cpu()
        pictures.append(Picture(view, pixels))
    return pictures


def _optics_key(viewpoint: Viewpoint) -> tuple[int, int, tuple[float, ...], tuple[float, ...]]:
    optics = viewpoint.optics
    return optics.width, optics.height, optics.intrinsics, optics.distortion


def _initial_splats(scene: Scene, extent: SceneExtent, pictures: list[Picture], max_count: int) -> Primitives:
    """Makes one splat of each primitive, and a sky if the decoder has learnt one."""
    splats = scene.primitives.kind.as_gaussians(scene.primitives)
    splats = splats.changed(features=splats.features.new_zeros(len(scene), 3))
    if scene.background is None and learnt_background(scene) is not None and max_count > len(scene):
        splats = splats.joined(_sky(splats, extent, min(_MAX_SKY_SPLATS, len(scene), max_count - len(scene))))
    picture_stride = 1 + len(pictures) // _COLOURING_PICTURES
    return _coloured(splats, pictures[::picture_stride], first_sky_splat=len(scene))


def _sky(splats: Primitives, extent: SceneExtent, count: int) -> Primitives:
    """Makes a shell of splats behind all else, to carry the colour that the decoder gives to empty space."""
    means = splats.means
    splat_distances = (means.cpu() - extent.focus).norm(dim=1)
    splat_reach = splat_distances.kthvalue(math.ceil(0.99 * len(means))).values
    camera_reach = (extent.poses[:, :, 3] - extent.focus).norm(dim=1).max()
    radius = float(max(2 * splat_reach, 10 * camera_reach, extent.distance))

    directions = even_directions(count).to(means)
    angular_spacing = math.sqrt(4 * math.pi / count)
    width = radius * min(0.7 * angular_spacing, 0.2)
    return Primitives(
        GAUSSIAN,
        means=extent.focus.to(means) + radius * directions,
        # Each quaternion turns the z axis, along which the splat is flat, onto its direction.
        quats=quats_from_z(directions),
        scales=means.new_tensor([width, width, FLATNESS * width]).log().repeat(count, 1),
        opacities=means.new_full((count,), _SKY_OPACITY_LOGIT),
        features=means.new_zeros(count, 3),
    )


def _coloured(splats: Primitives, pictures: list[Picture], first_sky_splat: int) -> Primitives:
    """Gives each splat the mean colour of the pixels that it shows in, or if there are none, its nearest neighbour's.

    Sky splats that are not seen, or are black, are dropped.
    """
    from scipy.spatial import KDTree

    colour_sums, alpha_sums = _blended_pixel_sums(splats, pictures)
    is_seen = alpha_sums > 0
    if not is_seen.any():
        raise InputError("No start camera sees any of the scene, so it cannot be baked. Export a .nht file instead.")
    colours = colour_sums / alpha_sums[:, None].clamp(min=1e-20)
    is_needed = is_seen & (colours.amax(1) > _BLACK_LEVEL)
    is_needed[:first_sky_splat] = True

    seen_means = KDTree(splats.means[is_seen].cpu().numpy())
    _, nearest = seen_means.query(splats.means[~is_seen].cpu().numpy())
    colours[~is_seen] = colours[is_seen][torch.from_numpy(nearest).to(colours.device)]
    sh0 = (colours - 0.5) / SH_BASE
    return splats.changed(features=functional.pad(sh0, (0, SH_FEATURES - 3))).rows(is_needed)


def _blended_pixel_sums(splats: Primitives, pictures: list[Picture]) -> tuple[Tensor, Tensor]:
    """Sums the pixels' colours [N, 3] and alphas [N] for each splat, weighted by its blending weight in each pixel.

    Those sums are the gradient of flat features, when the pixels are given as the image's gradient.
    """
    features = splats.means.new_zeros(len(splats.means), 4, requires_grad=True)
    for picture in pictures:
        view, pixels = picture.subgrid(_COLOURING_STRIDE, offset=0)
        rgba = pixels / 255
        if not picture.has_alpha:
            rgba = torch.cat([rgba, torch.ones_like(rgba[:1])])
        rasterize(splats.changed(features=features), view, BlendOptions("flat")).harmonics.backward(rgba)
    assert features.grad is not None
    return features.grad[:, :3], features.grad[:, 3]
