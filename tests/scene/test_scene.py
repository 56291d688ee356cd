import math
from dataclasses import replace

import pytest
import torch

from nht_nerfstudio import InputError
from nht_nerfstudio.primitives import GAUSSIAN, Primitives
from nht_nerfstudio.scene.scene import subset
from tests.scenes import make_camera, random_pose, random_scene


def test_depth_and_normals_of_a_wall():
    camera = make_camera()
    pose = random_pose()
    tilt = math.radians(30)  # About the world's x axis.
    normal = torch.tensor([0, -math.sin(tilt), math.cos(tilt)])
    centre = pose[:, 3] - 2 * pose[:, 2]
    quat = torch.tensor([[math.cos(tilt / 2), math.sin(tilt / 2), 0, 0]])
    scales = torch.tensor([[6.0, 6, -9]])
    wall = Primitives(GAUSSIAN, centre[None], quat, scales, torch.tensor([9.0]), torch.zeros(1, 16))
    outputs = replace(random_scene(), primitives=wall).render(camera)

    rays = camera.generate_rays(0)
    distances = ((centre - rays.origins) @ normal / (rays.directions @ normal))[..., None]
    seen = (distances > 0) & (distances < 10)
    assert seen.float().mean() > 0.5
    assert torch.allclose(outputs["depth"][seen], distances[seen], rtol=1e-3)
    facing = -(rays.directions @ normal).sign()[..., None] * normal
    assert torch.allclose(outputs["normals"][seen[..., 0]], facing[seen[..., 0]], atol=1e-5)


def test_the_background_shows_in_proportion_to_transparency():
    scene = random_scene()
    camera = make_camera()
    dark, light = (scene.render(camera, background=[grey] * 3) for grey in (0.4, 0.6))
    assert torch.allclose(light["rgb"] - dark["rgb"], 0.2 * (1 - dark["accumulation"]), atol=1e-6)
    assert torch.equal(replace(scene, background=(0.4, 0.4, 0.4)).render(camera)["rgb"], dark["rgb"])


def test_an_empty_scene_is_all_background():
    outputs = subset(random_scene(), torch.zeros(60, dtype=torch.bool)).render(make_camera(), background=(1, 0, 0))
    assert torch.allclose(outputs.pop("rgb"), torch.tensor([1.0, 0, 0]), atol=1e-6)
    assert not any(image.any() for image in outputs.values())


@pytest.mark.parametrize("background", ["red", (1, 2, 3), (0.5, 0.5), (math.nan, 0, 0)])
def test_a_bad_background(background):
    with pytest.raises(InputError, match="background must be three numbers"):
        random_scene().render(make_camera(), background=background)


def test_a_bad_camera():
    with pytest.raises(InputError, match="not Tensor"):
        random_scene().render(torch.eye(4))
    with pytest.raises(InputError, match="not 2 cameras"):
        random_scene().render(make_camera().broadcast_to((2,)))
    with pytest.raises(InputError, match="20000x10 pixels"):
        random_scene().render(make_camera(20_000, 10))
