import json

import numpy as np
import pytest
import torch
from PIL import Image

from benchmarks.poses import terrain
from nht_nerfstudio.evaluation import report
from nht_nerfstudio.run.capture import RunCapture
from nht_nerfstudio.run.reading import open_capture
from nht_nerfstudio.run.settings import DataSettings
from nht_nerfstudio.training.recipe import Recipe
from tests.runs import assert_same_weights, checkpoint, train

RING = terrain.ring(24)
HALF_TURN = np.diag([-1.0, -1.0, 1.0])


def write(folder, true_poses, wrong=()):
    """The photos in `wrong` are stated to be on the opposite side of the ring."""
    frames = []
    for index, pose in enumerate(true_poses):
        Image.fromarray(terrain.picture(pose)).save(folder / f"{index:02}.png")
        stated = HALF_TURN @ pose if index in wrong else pose
        frames.append({"file_path": f"{index:02}.png", "transform_matrix": [*stated.tolist(), [0, 0, 0, 1]]})
    camera = {"w": 160, "h": 120, "fl_x": 144, "fl_y": 144, "cx": 80, "cy": 60}
    (folder / "transforms.json").write_text(json.dumps(camera | {"frames": frames}))
    return folder


def left_out(folder, **settings):
    capture = RunCapture(open_capture(folder, DataSettings(eval_interval=0)), torch.device("cpu"))
    return sorted(set(range(len(capture.photos))) - set(capture.trusted_photos(Recipe(**settings))))


@pytest.mark.parametrize("wrong", [[], [5], [5, 6, 7, 8], [2, 3, 15, 16]])
def test_stretches_on_the_wrong_side_are_left_out(tmp_path, wrong):
    assert left_out(write(tmp_path, RING, wrong), leave_out_misposed=True) == wrong
    assert left_out(tmp_path) == []


def test_true_leaps_between_clips_are_kept(tmp_path):
    assert left_out(write(tmp_path, RING[:8] + RING[16:20] + RING[8:16]), leave_out_misposed=True) == []


def test_a_run_names_those_photos_and_learns_nothing_from_them(tmp_path, capsys, monkeypatch):
    judged = []
    monkeypatch.setattr(report, "diagnose", lambda _, training: judged.extend(view.name for view in training) or [])
    data = tmp_path / "data"
    data.mkdir()
    size = ("--pipeline.model.max-primitives", 300, "--pipeline.model.pixel-strides", 8)
    first = train(write(data, RING, wrong=[3, 4, 5]), tmp_path / "first", small=size, steps=25)
    assert "from 03.png to 05.png are posed in the wrong place" in capsys.readouterr().out
    assert len(judged) == 18 and not {"03.png", "04.png", "05.png"} & set(judged)
    Image.fromarray(terrain.picture(terrain.pose(9))).save(data / "04.png")
    second = train(data, tmp_path / "second", small=size, steps=25)
    assert_same_weights(checkpoint(first).scene, checkpoint(second).scene)
