"""A run of format 1 still opens, draws the same picture and trains on."""

import shutil
from pathlib import Path

import pytest
from nerfstudio.utils.eval_utils import eval_setup

from nht_nerfstudio import load
from nht_nerfstudio.demo.capture import write_capture
from tests.runs import checkpoint, train
from tests.samples import CAPTURE, FOLDER, first_picture, psnr, stored_picture

RUN = FOLDER / "v1-run"


@pytest.fixture
def in_place(tmp_path, monkeypatch):
    """The run's folder, where its config.yml says that it and the capture are."""
    monkeypatch.chdir(tmp_path)
    write_capture(Path("capture"), **CAPTURE)
    return shutil.copytree(RUN, Path("outputs/test/nht-lite/now"))


def test_it_draws_its_picture_with_no_capture():
    stored = stored_picture("run")
    assert stored.std() > 0.1 and psnr(first_picture(load(RUN / "config.yml")), stored) > 50


def test_its_config_holds_no_absolute_path():
    text = (RUN / "config.yml").read_text()
    assert "- capture\n" in text and "- /" not in text and ": /" not in text


def test_nerfstudios_tools_open_it(in_place):
    pipeline = eval_setup(in_place / "config.yml")[1]
    assert psnr(first_picture(pipeline.model.scene), stored_picture("run")) > 50
    camera, batch = next(iter(pipeline.datamanager.eval_dataloader))
    drawn, photo = pipeline.model.get_outputs_for_camera(camera)["rgb"].cpu(), batch["image"].cpu()
    assert psnr(drawn, photo) > psnr(photo.mean((0, 1)), photo) + 1  # The capture is placed as it was in training.


def test_it_resumes(in_place):
    resumed = checkpoint(train("capture", "later", "--load-dir", in_place / "nerfstudio_models", small=(), steps=405))
    assert resumed.step == 404 and 25 < psnr(first_picture(resumed.scene), stored_picture("run")) < 60
