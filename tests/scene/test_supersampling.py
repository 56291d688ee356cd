"""A picture that is far smaller than the photos is drawn with four rays a pixel."""

from dataclasses import replace

import pytest
import torch

from nht_nerfstudio.cli.camera_path import CameraPath, draw_frames
from nht_nerfstudio.render.cameras import CameraType, camera_from, view_from_camera
from nht_nerfstudio.scene.antialiasing import pixel_angle_of
from nht_nerfstudio.scene.scene import draw
from nht_nerfstudio.scene.supersampling import averaged, averaged_outputs, rays_per_side
from nht_nerfstudio.scene.viewpoints import Viewpoint, pinhole, resized
from tests.samples import psnr, sample


@pytest.fixture(scope="module")
def scene():
    stored = sample()
    return replace(stored, appearance=replace(stored.appearance, pixel_filter=1 / 12, filter_beyond_photos=True))


def test_a_quarter_size_render_is_nearer_to_a_full_one_than_the_filter_alone_gets(scene):
    optics, pose = scene.viewpoints[0]
    wanted = averaged(scene.render(camera_from(optics, pose))["rgb"], 4)
    small = Viewpoint(resized(optics, 0.25), pose)
    filtered = draw(scene, view_from_camera(camera_from(*small), scene.decoder.device))
    outputs = scene.render(camera_from(*small))
    assert psnr(outputs["rgb"], wanted) > psnr(filtered["rgb"], wanted) + 3
    assert {name: image.shape for name, image in outputs.items()} == {name: one.shape for name, one in filtered.items()}
    (frame,) = draw_frames(scene, CameraPath([small], 1), None)
    assert psnr(frame, outputs["rgb"]) > 60


def test_only_small_pictures_of_coarse_pixels_get_more_rays(scene):
    photos = (Viewpoint(pinhole(800, 600, 700), torch.eye(4)[:3]),)
    quarter, half, crop, wide = (
        pinhole(200, 150, 175),
        pinhole(400, 300, 350),
        pinhole(200, 150, 700),
        pinhole(800, 600, 175),
    )
    assert [rays_per_side(one, scene.appearance, photos) for one in (quarter, half, crop, wide)] == [2, 1, 1, 1]
    assert rays_per_side(quarter, replace(scene.appearance, filter_beyond_photos=False), photos) == 1


@pytest.mark.parametrize("kind", ["PERSPECTIVE", "EQUIRECTANGULAR", "OMNIDIRECTIONALSTEREO_L", "VR180_R"])
def test_a_pixels_angle_is_that_between_the_rays_in_the_pictures_middle(kind):
    optics = pinhole(64, 32, 32.0)._replace(kind=CameraType[kind])
    left, right = camera_from(optics, torch.eye(4)[:3]).generate_rays(0).directions[16, 31:33]
    assert pixel_angle_of(optics) == pytest.approx(float((left - right).norm()), rel=0.01)


def test_rays_that_hit_nothing_have_no_say_in_depth_and_normals():
    accumulation = torch.tensor([[1.0, 0, 0, 0], [0.5, 0, 0, 0]])[..., None]
    depth = torch.tensor([[2.0, 9, 9, 9], [5, 9, 9, 9]])[..., None]
    normals = (accumulation > 0) * torch.tensor([0.0, 0, 1])
    outputs = averaged_outputs({"rgb": normals, "depth": depth, "accumulation": accumulation, "normals": normals}, 2)
    assert outputs["accumulation"].flatten().tolist() == [0.375, 0]
    assert outputs["depth"].flatten().tolist() == [3, 3]
    assert outputs["normals"].tolist() == [[[0, 0, 1], [0, 0, 0]]]
