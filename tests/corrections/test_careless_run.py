"""A run with no flags on photos whose exposure varies, and through which something passes."""

import json
import math
import shutil

import numpy as np
import pytest
import torch
from nerfstudio.cameras.camera_paths import get_interpolated_camera_path
from nerfstudio.utils.eval_utils import eval_setup
from PIL import Image

from nht_nerfstudio.corrections.camera import corrected_view
from nht_nerfstudio.corrections.exposure import exposed
from nht_nerfstudio.evaluation.fitting import fitted_render
from nht_nerfstudio.training.photometric import compare
from tests.corrections.speckles import SCENE, VIEWS, picture
from tests.runs import parse, settings_of, train


@pytest.fixture(scope="module")
def careless(capture, tmp_path_factory):
    folder = shutil.copytree(capture, tmp_path_factory.mktemp("careless") / "capture")
    for index, path in enumerate(sorted(folder.rglob("00*.png"))):
        pixels = np.array(Image.open(path)) * (0.8 + 0.2 * math.sin(index / 2.5))
        if index in (3, 11):
            pixels[10:28, 20:38, :3] = 250, 0, 250
        Image.fromarray(pixels.round().astype(np.uint8)).save(path)
    return train(folder, folder.parent, steps=300)


def test_the_report_says_what_was_corrected(careless):
    report = json.loads(careless.with_name("report.json").read_text())
    assert "exposure that varies" in report["corrected"][0] and "passes through" in report["corrected"][-1]
    assert report["warnings"] == [] and careless.with_name("left-out.png").exists()


def test_only_a_photos_own_camera_gets_an_exposure(careless):
    pipeline = eval_setup(careless)[1]
    model = pipeline.model
    report = json.loads(careless.with_name("report.json").read_text())
    scores = pipeline.get_average_eval_image_metrics()
    assert (scores["psnr"], scores["fitted_psnr"]) == pytest.approx((report["psnr"], report["fitted_psnr"]), abs=0.01)

    cameras = pipeline.datamanager.train_dataset.cameras
    brightest, darkest = (cameras[index : index + 1] for index in (3, 10))
    gains = [model(one)["rgb"].mean() / model.scene.render(one)["rgb"].mean() for one in (brightest, darkest)]
    assert gains[0] > 1.05 and gains[1] < 0.95
    on_path = get_interpolated_camera_path(cameras[3:5], steps=2, order_poses=False)[:1]
    assert torch.equal(model(on_path)["rgb"], model.scene.render(on_path)["rgb"])


def test_fitting_a_photo_finds_its_exposure_and_its_pose():
    moved = corrected_view(VIEWS[0], torch.tensor([0.01, 0, 0.02, 0.006, 0.005, 0.01] + [0] * 7))
    photo = exposed(picture(moved), torch.tensor([-0.3, -0.2, -0.25, 0, -0.1]))
    plain = picture(VIEWS[0])
    assert (
        compare(plain, photo).psnr < 22 and compare(fitted_render(SCENE, VIEWS[0], photo, None, plain), photo).psnr > 40
    )


@pytest.mark.parametrize(
    ("flag", "value", "turned_off"),
    [
        ("correct-exposure", "False", "steady_exposure"),
        ("correct-exposure", "True", "steady_exposure"),
        ("camera-optimizer.mode", "off", "refine_cameras"),
        ("camera-optimizer.mode", "SE3", "refine_cameras"),
        ("ignore-transients", "False", "ignore_transients"),
        ("model-blur", "False", "model_blur"),
    ],
)
def test_a_flag_turns_one_correction_off(flag, value, turned_off):
    names = "steady_exposure", "refine_cameras", "ignore_transients", "model_blur"
    recipe = settings_of(parse("nht", [f"--pipeline.model.{flag}", value])).schedule.recipe
    assert [name for name in names if not getattr(recipe, name)] == [turned_off]
