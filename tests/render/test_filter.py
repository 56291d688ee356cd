"""The anti-aliasing filter: every back end against the reference, and the reference against supersampling."""

from dataclasses import replace

import pytest
import torch
from nerfstudio.cameras.cameras import CameraType
from torch.nn import functional

from nht_nerfstudio.primitives import KINDS
from nht_nerfstudio.render import reference
from nht_nerfstudio.render.blend import BlendOptions
from nht_nerfstudio.render.cameras import camera_from, view_from_camera
from nht_nerfstudio.scene.viewpoints import resized
from tests.backends import blend
from tests.samples import sample
from tests.scenes import make_camera, make_view, random_primitives, with_gradients


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("encoding", "model"),
    [
        ("sincos", CameraType.PERSPECTIVE),
        ("sincos", CameraType.ORTHOPHOTO),
        ("sincos", CameraType.FISHEYE),
        ("identity", CameraType.PERSPECTIVE),
        ("flat", CameraType.PERSPECTIVE),
    ],
)
def test_filtered_frames_match_the_reference(kind, encoding, model):
    view = make_view(kind=model, focal=16 if model == CameraType.ORTHOPHOTO else 30)
    cloud = random_primitives(view.camera_to_world, features=60, kind=kind)
    options = BlendOptions(encoding, pixel_filter=0.5)
    expected, too_close = reference.render(cloud, view, options)
    for got, want in zip(blend(cloud, view, options, surface=True), expected, strict=True):
        assert ((got - want) * ~too_close).abs().max() <= 2e-4 * max(1, want.abs().max())
    if encoding == "sincos" or kind == "gaussian":
        assert (blend(cloud, view, BlendOptions(encoding)).harmonics - expected.harmonics).abs().max() > 0.05


@pytest.mark.parametrize(("kind", "share_left"), [("gaussian", 0.3), ("surfel", 0.5), ("triangle", 0.7)])
def test_the_filter_comes_closer_to_supersampling(kind, share_left):
    camera = make_camera(96, 96)
    fine = view_from_camera(camera, torch.device("cpu"))
    camera.rescale_output_resolution(1 / 6)
    coarse = view_from_camera(camera, torch.device("cpu"))
    cloud = random_primitives(fine.camera_to_world, count=30, size=0.2, kind=kind)
    cloud = cloud.changed(features=4 * cloud.features, opacities=cloud.opacities.clamp(max=0))
    truth = functional.avg_pool2d(blend(cloud, fine).harmonics, 6)
    errors = [
        (reference.render(cloud, coarse, BlendOptions(pixel_filter=variance))[0].harmonics - truth).norm()
        for variance in (0, 1 / 12)
    ]
    assert errors[1] < share_left * errors[0]


def test_a_filtered_frame_refuses_to_give_gradients():
    view = make_view()
    image = blend(with_gradients(random_primitives(view.camera_to_world)), view, BlendOptions(pixel_filter=0.1))
    with pytest.raises(ValueError, match="no gradient"):
        image.harmonics.sum().backward()


def test_only_pixels_that_are_larger_than_the_photos_are_filtered():
    scene = sample()
    plain, beyond = (
        replace(scene, appearance=replace(scene.appearance, pixel_filter=variance, filter_beyond_photos=True))
        for variance in (0.0, 0.5)
    )
    optics, pose = scene.viewpoints[0]
    far = pose.clone()
    far[:, 3] += 4 * pose[:, 2]
    cameras = camera_from(optics, pose), camera_from(resized(optics, 0.5), pose), camera_from(optics, far)
    are_equal = [torch.equal(plain.render(camera)["rgb"], beyond.render(camera)["rgb"]) for camera in cameras]
    assert are_equal == [True, False, False]
