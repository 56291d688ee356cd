"""The scene that a new run starts from."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.data.units import scene_unit
from nht_nerfstudio.initialisation.decoder import fit_to_colours
from nht_nerfstudio.initialisation.primitives import distinct_points, initial_primitives
from nht_nerfstudio.initialisation.seed_points import FEW_POINTS, choose_seed_points
from nht_nerfstudio.render.cameras import Cameras, optics_of, pose_of
from nht_nerfstudio.scene.decoder import initial_weights
from nht_nerfstudio.scene.presentation import Presentation, path_from
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.scene.viewpoints import Viewpoint, spread_out
from nht_nerfstudio.stereo.depths import PhotoDepths
from nht_nerfstudio.stereo.thumbnail import Points
from nht_nerfstudio.training.example import Example
from nht_nerfstudio.training.randomness import generator_for
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.units import Units

# The start takes at most this share of the cap. Densification places the rest where the error is.
_SHARE_OF_CAP = 0.7
# At this size, relative to their spacing, half-opaque primitives close a surface.
_SOLID_SCALE = 0.7


class TrainingSet(NamedTuple):
    """What initialisation needs to know of a capture, in the scene's coordinates."""

    cameras: Cameras
    example: Callable[[int], Example]
    """Returns the training photo of that index."""
    points: Tensor
    """[P, 3] the capture's seed points. There may be none."""
    colours: Tensor
    """[P, 3] the points' colours, from 0 to 1."""
    background: tuple[float, float, float] | None
    """The flat colour that shows where the scene is empty. None if the scene fills the photos."""
    to_capture: Tensor
    """[4, 4] float64, from the scene's coordinates to the capture's own."""
    device: torch.device
    depths: Sequence[PhotoDepths] = ()
    """The depth maps of some or all of the photos, if the recipe has a use for them."""


def first_scene(photos: TrainingSet, recipe: Recipe, seed: int) -> tuple[Scene, Units]:
    generator = generator_for(seed)
    units = _units(photos)
    if photos.background is not None or len(photos.points) < FEW_POINTS:
        recipe = _with_solid_start(recipe)
    points = distinct_points(_seed_points(photos, recipe, units.unit, generator), recipe.max_primitives, generator)
    primitives = initial_primitives(points, recipe, units.unit, generator)
    appearance = recipe.appearance()
    decoder = initial_weights(appearance, generator)
    if recipe.textured and recipe.seed_colors:
        decoder = fit_to_colours(decoder, appearance, primitives.features, points.colours, generator)
    start_cameras = [photos.cameras[index] for index in spread_out(photos.cameras.camera_to_worlds, units.unit)]
    scene = Scene(
        primitives.to(photos.device),
        decoder.to(photos.device),
        appearance,
        photos.background,
        to_capture=photos.to_capture,
        viewpoints=tuple(Viewpoint(optics_of(camera), pose_of(camera).cpu()) for camera in start_cameras),
        presentation=Presentation(path_from(photos.cameras.camera_to_worlds)),
    )
    return scene, units


def _with_solid_start(recipe: Recipe) -> Recipe:
    """The paper starts from specks of random colour, but has no capture with a flat background or without points.

    On those, specks fade away before they have grown. So every recipe starts there from a coloured, closed surface.
    """
    is_papers_scale = recipe.initial_scale == Recipe.initial_scale
    scale = _SOLID_SCALE if is_papers_scale else recipe.initial_scale
    return replace(recipe, seed_colors=True, start_flat=True, mend_seed_points=True, initial_scale=scale)


def _units(photos: TrainingSet) -> Units:
    poses = photos.cameras.camera_to_worlds
    unit = scene_unit(poses.numpy(), photos.points.numpy() if len(photos.points) else None)
    positions = poses[..., 3]
    spread = float((positions - positions.mean(0)).norm(dim=-1).max())
    return Units(unit, extent=max(1.1 * spread, unit))


def _seed_points(photos: TrainingSet, recipe: Recipe, unit: float, generator: torch.Generator) -> Points:
    given = Points(photos.points.float().cpu(), photos.colours.float().cpu())
    if not recipe.mend_seed_points:
        return given

    def example(index: int) -> Example:
        example = photos.example(index)
        return example.without_background() if photos.background is None else example

    most = max(1, int(_SHARE_OF_CAP * recipe.max_primitives))
    return choose_seed_points(
        given, example, len(photos.cameras), most, unit, generator, photos.depths if recipe.dense_start else ()
    )
