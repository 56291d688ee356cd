"""A scene of coloured speckles that fills the views of some nearby cameras, and photos of it."""

from dataclasses import asdict

import torch

from nht_nerfstudio.primitives import KINDS, Primitives
from nht_nerfstudio.render.cameras import optics_of
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.scene import Scene, draw_colours
from nht_nerfstudio.scene.viewpoints import Viewpoint
from nht_nerfstudio.training.example import Example
from nht_nerfstudio.training.fit import Fit
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.schedule import Schedule
from nht_nerfstudio.training.units import Units
from tests.scenes import make_camera, make_view

WIDTH, HEIGHT = 128, 96
POSES = [torch.tensor([[1, 0, 0, x], [0, 1, 0, y], [0, 0, 1.0, 0]]) for x in (-0.2, 0, 0.2) for y in (-0.1, 0.1)]
VIEWS = [make_view(WIDTH, HEIGHT, pose=pose) for pose in POSES]
CORRECTIONS = dict.fromkeys(("steady_exposure", "refine_cameras", "ignore_transients", "model_blur"), True)
FROZEN = {f"{name}_lr": 0.0 for name in ("means", "scales", "quats", "opacities", "features")}


def speckles(count=6000):
    generator = torch.Generator().manual_seed(0)
    means = (torch.rand(count, 3, generator=generator) - 0.5) * torch.tensor([3.6, 2.8, 0.1])
    means[:, 2] += 0.4 * (2 * means[:, 0]).sin() - 2.5
    features = torch.zeros(count, 48)
    features[:, :3] = 1.6 * torch.rand(count, 1, generator=generator) - 1.1
    features[:, :3] += 0.3 * torch.rand(count, 3, generator=generator)
    quats = torch.tensor([1.0, 0, 0, 0]).repeat(count, 1)
    scales = torch.full((count, 3), 0.035).log()
    primitives = Primitives(KINDS["gaussian"], means, quats, scales, torch.full((count,), 3.0), features)
    viewpoints = tuple(Viewpoint(optics_of(make_camera(WIDTH, HEIGHT)), pose) for pose in POSES)
    return Scene(primitives, torch.empty(0), Appearance(feature_encoding="sh"), viewpoints=viewpoints)


SCENE = speckles()


def picture(view, scene=SCENE):
    return draw_colours(scene, view).permute(2, 0, 1)


def examples_of(pictures):
    photos = [(255 * one.clamp(0, 1)).round().byte().permute(1, 2, 0) for one in pictures]
    return [Example(view, photo, photo=index) for index, (view, photo) in enumerate(zip(VIEWS, photos, strict=True))]


def new_fit(steps, scene=SCENE, **settings):
    recipe = Recipe(**asdict(SCENE.appearance), refinement="error", refine_stop=0, noise=0, **settings)
    return Fit(scene, Schedule(recipe, steps), Units(1.0, 1.0), seed=0, photos=len(VIEWS))


def stepped(fit, examples, steps):
    for step in steps:
        fit.step(step, examples[step % len(examples)])
    return fit


def fitted(pictures, epochs=10, **settings):
    """Runs on the true scene, which does not learn unless the settings give it rates."""
    steps = epochs * len(VIEWS)
    return stepped(new_fit(steps, **FROZEN | settings), examples_of(pictures), range(steps))
