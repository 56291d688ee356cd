"""A run that a release stored still opens, draws the same picture and trains on."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from nerfstudio.utils.eval_utils import eval_setup

from nht_nerfstudio import load
from nht_nerfstudio.data.layouts import read_capture
from tests.runs import checkpoint, train
from tests.samples import FOLDER, first_picture, psnr, stored_picture, write_sample_capture


@pytest.fixture(params=["run", "semantic-run"])
def name(request):
    return request.param


@pytest.fixture(scope="module")
def sample_capture(tmp_path_factory):
    write_sample_capture(folder := tmp_path_factory.mktemp("sample") / "capture")
    return folder


@pytest.fixture
def in_place(name, sample_capture, tmp_path, monkeypatch):
    """Copies the run and its capture to where config.yml says that they are, and returns the run's folder."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(sample_capture, "capture")
    return shutil.copytree(FOLDER / f"v1-{name}", Path(name, "test/nht-lite/now"))


def test_it_draws_its_picture_with_no_capture(name):
    stored = stored_picture(name)
    assert stored.std() > 0.1
    assert psnr(first_picture(load(FOLDER / f"v1-{name}" / "config.yml")), stored) > 50


def test_its_head_gives_the_same_features():
    scene = load(FOLDER / "v1-semantic-run")
    stored = np.load(FOLDER / "v1-semantic-run.npy")
    features = scene.render_features(scene.start_cameras()[0])[::3, ::3].cpu()
    assert stored.std() > 0.05
    assert psnr(features, torch.from_numpy(stored)) > 50


def test_its_config_holds_no_absolute_path(name):
    text = (FOLDER / f"v1-{name}" / "config.yml").read_text()
    assert "- capture\n" in text
    assert "- /" not in text
    assert ": /" not in text


def test_nerfstudios_tools_open_it_with_the_capture_in_place(name, in_place):
    pipeline = eval_setup(in_place / "config.yml")[1]
    assert psnr(first_picture(pipeline.model.scene), stored_picture(name)) > 50
    torch.testing.assert_close(pipeline.datamanager.to_capture, pipeline.model.scene.to_capture, atol=1e-6, rtol=0)
    assert [path.stem for path in pipeline.datamanager.eval_dataset.image_filenames] == ["0000", "0008", "0016"]


def test_its_start_cameras_map_onto_the_captures(name, sample_capture):
    scene = load(FOLDER / f"v1-{name}")
    places = torch.cat([camera.camera_to_worlds[:, :, 3] for camera in scene.start_cameras()]).double()
    places = places @ scene.to_capture[:3, :3].T + scene.to_capture[:3, 3]
    gaps = torch.cdist(places, torch.from_numpy(read_capture(sample_capture).camera_to_worlds[:, :, 3])).min(1)
    assert len(set(gaps.indices.tolist())) == 14
    assert gaps.values.max() < 1e-5


def test_it_resumes(name, in_place):
    resumed = checkpoint(train("capture", "later", "--load-dir", in_place / "nerfstudio_models", small=(), steps=405))
    assert resumed.step == 404
    assert 25 < psnr(first_picture(resumed.scene), stored_picture(name)) < 60


def test_it_resumes_under_the_recipe_that_it_began_with(name, in_place):
    began = checkpoint(in_place / "config.yml").schedule.recipe
    assert (began.rate_schedule, began.refinement, began.variation_gain, began.rmse_weight) == ("paper", "error", 1, 0)
    resumed = train("capture", "later", "--load-dir", in_place / "nerfstudio_models", small=(), steps=401)
    assert checkpoint(resumed).schedule.recipe == began


@pytest.mark.parametrize("file", ["v2-run/config.yml", "v2-run.nht", "v2-run-compressed.nht"])
def test_version_2_draws_its_picture(file):
    assert psnr(first_picture(load(FOLDER / file)), stored_picture("run", version=2)) > 40


def test_a_run_of_version_2_with_exposure_and_poses_goes_on_as_it_did(sample_capture, tmp_path):
    models = FOLDER / "v2-run" / "nerfstudio_models"
    config = train(sample_capture, tmp_path, "--load-dir", models, "--load-step", 200, small=(), steps=None)
    resumed, finished = checkpoint(config), checkpoint(FOLDER / "v2-run" / "config.yml")
    assert resumed.schedule == finished.schedule and resumed.schedule.recipe.refine_poses == "SO3xR3"
    # Another processor rounds differently, so the two runs are only close.
    assert psnr(first_picture(resumed.scene), stored_picture("run", version=2)) > 22
    for name in ("poses", "exposure"):
        assert torch.cosine_similarity(resumed.state[name].flatten(), finished.state[name].flatten(), dim=0) > 0.7


def test_a_checkpoint_of_version_3_draws_its_picture_and_resumes(sample_capture, tmp_path):
    stored = stored_picture("run", version=3)
    assert psnr(first_picture(load(FOLDER / "v3-run.ckpt")), stored) > 50
    resumed = checkpoint(
        train(sample_capture, tmp_path, "--load-checkpoint", FOLDER / "v3-run.ckpt", small=(), steps=405)
    )
    recipe = resumed.schedule.recipe
    assert (
        recipe.refine_poses == "SE3" and recipe.clear_floaters and 25 < psnr(first_picture(resumed.scene), stored) < 60
    )


def test_a_checkpoint_with_corrections_draws_its_picture_and_resumes(sample_capture, tmp_path):
    path = FOLDER / "v3-corrected.ckpt"
    stored = stored_picture("corrected", version=3)
    assert psnr(first_picture(load(path)), stored) > 50
    resumed = checkpoint(train(sample_capture, tmp_path, "--load-checkpoint", path, small=(), steps=405))
    assert resumed.state["exposures.counts"].min() > 5 and psnr(first_picture(resumed.scene), stored) > 25
    assert len(resumed.scene.presentation.path) == len(resumed.state["exposures"])


def test_a_report_has_all_that_the_stored_one_has(run):
    stored, new = (json.loads(path.read_text()) for path in (FOLDER / "v2-report.json", run.with_name("report.json")))
    assert set(stored) <= set(new) and set(stored["views"][0]) <= set(new["views"][0])


def test_a_file_of_version_3_has_its_presentation():
    scene = load(FOLDER / "v3-presented.nht", device="cpu")
    path, up, unit, opening, stops, labels = scene.presentation
    assert (up, unit, labels) == ((0, 0.6, 0.8), "cm", (((0.5, 0, -1), "Zoë"),)) and opening[1:] == (1.5, 1.25)
    assert all(torch.equal(pose, scene.viewpoints[0].pose) for pose in (*path, opening.pose, stops[1].pose))
    assert psnr(first_picture(scene), stored_picture("cos")) > 50


def test_nerfstudios_tools_open_a_run_of_version_2_with_its_poses(sample_capture, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(sample_capture, "capture")
    config = shutil.copytree(FOLDER / "v2-run", Path("v2-run/test/nht-lite/now")) / "config.yml"
    pipeline = eval_setup(config)[1]
    assert torch.equal(pipeline.model.camera_optimizer.pose_adjustment.cpu(), checkpoint(config).state["poses"])
    reported = json.loads(config.with_name("report.json").read_text())["psnr"]
    assert pipeline.get_average_eval_image_metrics()["psnr"] == pytest.approx(reported, abs=0.02)


@pytest.mark.parametrize("file", ["v2-cameras.nht", "v2-cameras.ckpt"])
def test_version_2_keeps_the_other_cameras_and_an_edit_moves_them(file):
    scene = load(FOLDER / file)
    assert psnr(first_picture(scene), stored_picture("semantic-run")) > 40
    poses = torch.stack([viewpoint.pose for viewpoint in load(FOLDER / "v1-semantic-run").viewpoints[4:]])
    poses[:, 0, 3] += 2
    moved = scene.transform([[1, 0, 0, 2], [0, 1, 0, 0], [0, 0, 1, 0]])
    torch.testing.assert_close(torch.stack([viewpoint.pose for viewpoint in moved.other_viewpoints]), poses)
    assert len(scene.start_cameras()) == 4
