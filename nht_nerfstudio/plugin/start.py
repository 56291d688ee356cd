"""The scene that a new run starts from."""

import torch

from nht_nerfstudio.data.units import scene_unit
from nht_nerfstudio.plugin.console import say
from nht_nerfstudio.plugin.datamanager import NHTDataManager
from nht_nerfstudio.plugin.dataparser import seed_points
from nht_nerfstudio.render.cameras import optics_of, pose_of
from nht_nerfstudio.render.primitives import Primitives
from nht_nerfstudio.scene.decoder import initial_weights
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.scene.viewpoints import Viewpoint, spread_out
from nht_nerfstudio.training.fit import Units
from nht_nerfstudio.training.initialise import initial_primitives
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.schedule import generator_for
from nht_nerfstudio.training.sweep import Thumbnail, swept_points

_FEW_POINTS = 100
_MADE_UP_POINTS = 100_000  # As in the authors' random mode, but at most half the cap.
_MADE_UP_FROM_VIEWS = 64


def first_scene(datamanager: NHTDataManager, recipe: Recipe, seed: int) -> tuple[Scene, Units]:
    outputs, photos, generator = datamanager.train_dataparser_outputs, datamanager.photos, generator_for(seed)
    poses, points = outputs.cameras.camera_to_worlds, seed_points(datamanager.config.dataparser, outputs)
    unit = scene_unit(poses.numpy(), None if points is None else points.numpy())
    spread = float((poses[..., 3] - poses[..., 3].mean(0)).norm(dim=-1).max())
    units = Units(unit, max(1.1 * spread, unit))

    points = torch.empty(0, 3) if points is None else points
    colours = outputs.metadata.get("points3D_rgb", ())
    colours = colours / 255 if len(colours) == len(points) > 0 else torch.full_like(points, 0.5)
    if len(points) < _FEW_POINTS:
        say(f"The capture has {len(points) or 'no'} seed points, so training starts from points in the cameras' views.")
        indices = range(0, len(photos), -(-len(photos) // _MADE_UP_FROM_VIEWS))
        per_view = max(1, min(_MADE_UP_POINTS, recipe.max_primitives // 2) // len(indices))
        more = swept_points([Thumbnail.of(photos.example(index)) for index in indices], per_view, unit, generator)
        points, colours = torch.cat([points, more[0]]), torch.cat([colours, more[1]])

    device, appearance = datamanager.device, recipe.appearance()
    primitives = Primitives(
        *(tensor.to(device) for tensor in initial_primitives(points, colours, recipe, unit, generator))
    )
    background = tuple(outputs.alpha_color.tolist()) if photos.have_alpha else None
    cameras = [datamanager.train_dataset.cameras[index] for index in spread_out(poses, unit)]
    viewpoints = tuple(Viewpoint(optics_of(camera), pose_of(camera).cpu()) for camera in cameras)
    decoder, to_capture = initial_weights(appearance, generator).to(device), datamanager.to_capture
    return Scene(primitives, decoder, appearance, background, to_capture=to_capture, viewpoints=viewpoints), units
