"""Training on captures as people have them: other lenses, masks, alpha, wrong poses and changing exposure."""

import json
import math
import re
import shutil

import numpy as np
import pytest
import torch
from nerfstudio.scripts.render import RenderCameraPath
from nerfstudio.utils.eval_utils import eval_setup
from PIL import Image

from nht_nerfstudio import load
from nht_nerfstudio.demo.capture import ground_truth, orbit
from nht_nerfstudio.demo.world import OBJECT_NAMES
from nht_nerfstudio.plugin.dataset import NHTDataset
from nht_nerfstudio.render.cameras import view_from_camera
from nht_nerfstudio.run import photos
from nht_nerfstudio.training.extensions.poses import PoseRefinement
from tests.runs import assert_same_weights, checkpoint, ns_export, train

CPU = "--machine.device-type", "cpu"


def changed(capture, folder, photo=None, frame=None, **fields):
    """Copies the capture. photo(number, pixels) returns new pixels, and frame(number, entry) changes the entry."""
    shutil.copytree(capture, folder)
    contents = json.loads((folder / "transforms.json").read_text()) | fields
    for number, entry in enumerate(contents["frames"]):
        path = folder / entry["file_path"]
        if photo:
            Image.fromarray(photo(number, np.array(Image.open(path))).astype(np.uint8)).save(path)
        if frame:
            frame(number, entry)
    (folder / "transforms.json").write_text(json.dumps({k: v for k, v in contents.items() if v is not None}))
    return folder


def scores(config):
    return eval_setup(config)[1].get_average_eval_image_metrics()


@pytest.mark.parametrize(
    "lens",
    [
        {"camera_model": "OPENCV", "k1": -0.1, "p1": 0.01},
        {"camera_model": "OPENCV_FISHEYE", "fl_x": 13, "fl_y": 13, "k1": -0.03},
        {"camera_model": "FISHEYE624", "fl_x": 20, "fl_y": 20, "k1": 0.02, "s1": 0.001},
        {"camera_model": "EQUIRECTANGULAR", "fl_x": 32, "fl_y": 48},
        {"camera_model": "ORTHOPHOTO", "fl_x": 20, "fl_y": 20},
    ],
    ids=lambda lens: lens["camera_model"],
)
def test_every_projection_trains(run, capture, tmp_path, lens):
    """The photos are the shared run's own pictures through that lens. White noise lies where there is no ray."""
    data = changed(capture, tmp_path / "data", **lens)
    scene = load(run, device="cpu")
    datamanager = eval_setup(train(data, tmp_path / "poses", *CPU, steps=1))[1].datamanager
    for dataset in (datamanager.train_dataset, datamanager.eval_dataset):
        for index, path in enumerate(dataset.image_filenames):
            rgb = scene.render(dataset.cameras[index])["rgb"]
            has_ray = photos.Photos(dataset.files, torch.device("cpu")).example(index).view.ray_grid.has_ray
            Image.fromarray((255 * rgb.where(has_ray[..., None], torch.rand_like(rgb))).byte().numpy()).save(path)
    assert scores(train(data, tmp_path, *CPU, steps=100))["psnr"] > 21


@pytest.mark.parametrize("kind", ["fisheye", "equirectangular", "omnidirectional", "vr180"])
def test_camera_paths_keep_their_projection_and_decode_no_photo(run, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(NHTDataset, "get_numpy_image", lambda *_: pytest.fail("A photo was decoded."))
    pose = [1, 0, 0, 0, 0, 0, -1, -0.6, 0, 1, 0, 0.2, 0, 0, 0, 1]
    pictures = []
    for camera in ("perspective", kind):
        path = {"render_width": 64, "render_height": 32, "seconds": 1, "camera_type": camera}
        (tmp_path / "path.json").write_text(json.dumps({**path, "camera_path": [{"camera_to_world": pose, "fov": 90}]}))
        options = {"camera_path_filename": tmp_path / "path.json", "output_format": "images"}
        RenderCameraPath(run, tmp_path / camera / "out", "png", **options).main()
        pictures.append(np.asarray(Image.open(min((tmp_path / camera).rglob("*.png")))).astype(int))
    assert pictures[1].shape == {"omnidirectional": (64, 64, 3), "vr180": (32, 128, 3)}.get(kind, (32, 64, 3))
    assert pictures[1].std() > 10 and np.abs(pictures[1][:32, :64] - pictures[0]).mean() > 3


def test_photos_with_their_own_intrinsics_need_no_exact_ray_grid_each(capture, tmp_path, monkeypatch):
    data = changed(capture, tmp_path / "data", frame=lambda number, entry: entry.update(k1=1e-3 * number))
    exact = scores(train(data, tmp_path / "exact", *CPU, steps=30))
    monkeypatch.setattr(photos, "_RAY_GRID_BYTES", 0)
    monkeypatch.setattr(photos, "make_ray_grid", None)
    assert scores(train(data, tmp_path, *CPU, steps=30))["psnr"] == pytest.approx(exact["psnr"], abs=0.3)


@pytest.mark.parametrize("method", ["nht-lite", "nht-2dgs", "nht-triangles"])
def test_masked_pixels_have_no_influence_on_the_model_or_its_scores(capture, tmp_path, method):
    mask = np.indices((48, 64)).sum(0) < 70
    results = []
    Image.fromarray(mask).save(tmp_path / "mask.png")
    for junk in (0, 255):
        data = changed(
            capture,
            tmp_path / str(junk),
            photo=lambda _, pixels, junk=junk: np.where(mask[..., None], pixels, junk),
            frame=lambda _, entry: entry.update(mask_path="../mask.png"),
        )
        config = train(data, data / "out", *CPU, "--pipeline.model.correct-exposure", True, method=method)
        results.append((checkpoint(config).scene, {name: scores(config)[name] for name in ("psnr", "cc_psnr")}))
    assert_same_weights(results[0][0], results[1][0])
    assert results[0][1] == results[1][1]


def test_an_rgba_object_is_clean_on_any_background(capture, tmp_path):
    things = [index for index, name in enumerate(OBJECT_NAMES) if name not in ("floor", "wall", "ceiling")]
    alphas = [np.isin(ground_truth(view)[0], things) for view in orbit(17, 64, 48)]

    def cut_out(number, pixels):
        return np.dstack([np.where(alphas[number][..., None], pixels, [255, 0, 255]), 255 * alphas[number]])

    config = train(changed(capture, tmp_path / "data", photo=cut_out), tmp_path, *CPU, steps=300)
    outputs = load(config, device="cpu").render(
        eval_setup(config)[1].datamanager.eval_dataset.cameras[1], background=(0, 1, 0)
    )
    near = torch.max_pool2d(torch.tensor(alphas[8])[None].float(), 5, 1, 2)[0] > 0
    assert 0.1 < near.float().mean() < 0.8 and outputs["accumulation"][alphas[8]].mean() > 0.9
    assert (outputs["rgb"][~near] - torch.tensor([0, 1, 0])).abs().mean() < 0.01


def test_the_camera_optimiser_turns_a_disturbed_pose_back(capture, tmp_path):
    def disturb(number, entry):
        turn = np.eye(4)
        turn[:2, :2] = [[math.cos(0.05), -math.sin(0.05)], [math.sin(0.05), math.cos(0.05)]]
        entry["transform_matrix"] = (entry["transform_matrix"] @ (turn if number == 3 else np.eye(4))).tolist()

    flags = "--pipeline.model.camera-optimizer.mode", "SO3xR3", "--pipeline.model.poses-lr", 2e-3
    config = train(changed(capture, tmp_path / "data", frame=disturb), tmp_path, *CPU, *flags, steps=400)
    pipeline = eval_setup(config)[1]
    axis = pipeline.datamanager.train_dataset.cameras.camera_to_worlds[2, :, 2]
    turns = checkpoint(config).state["poses"][:, 3:] @ axis
    assert -0.07 < turns[2] < -0.025 and turns.abs().median() < 0.012

    ns_export().ExportCameraPoses(config, tmp_path).main()
    exported = torch.tensor(json.loads((tmp_path / "transforms_train.json").read_text())[2]["transform"])
    given = view_from_camera(pipeline.datamanager.train_dataset.cameras[2], pipeline.device)
    refinement = PoseRefinement(checkpoint(config).schedule, 14, pipeline.device)
    refinement.parameters["poses"].data = checkpoint(config).state["poses"].to(pipeline.device)
    torch.testing.assert_close(exported, refinement.adjust_view(given, 2).camera_to_world.cpu())
    assert (exported - given.camera_to_world.cpu()).abs().max() > 0.01


def test_exposure_is_learnt_for_each_photo_and_left_out_of_new_views(capture, tmp_path):
    gains = [0.75 if number % 8 == 0 else (0.5, 1.0)[number % 8 % 2] for number in range(17)]
    data = changed(capture, tmp_path / "data", photo=lambda number, pixels: pixels * gains[number])
    flags = "--pipeline.model.correct-exposure", True, "--pipeline.model.exposure-lr", 1e-2
    corrected = train(data, tmp_path / "on", *CPU, *flags, steps=200)
    plain = train(data, tmp_path, *CPU, steps=200)
    learnt = checkpoint(corrected).state["exposure"].sum((1, 2))
    assert np.corrcoef(learnt, [gain for gain in gains if gain != 0.75])[0, 1] > 0.95
    assert scores(corrected)["psnr"] > scores(plain)["psnr"] + 1


def test_no_seed_points_and_a_read_only_folder(capture, tmp_path, capsys):
    data = changed(capture, tmp_path / "data", ply_file_path=None)
    (data / "points.ply").unlink()
    data.chmod(0o555)
    assert scores(train(data, tmp_path, *CPU, steps=150))["psnr"] > 15
    assert "no seed points" in capsys.readouterr().out and len(list(data.iterdir())) == 2


def test_photos_past_the_cache_give_the_same_model(capture, tmp_path, capsys):
    cached = checkpoint(train(capture, tmp_path / "all", *CPU))
    flags = "--pipeline.datamanager.cache-gigabytes", 3.5 * 64 * 48 * 3 / 1e9
    assert_same_weights(cached.scene, checkpoint(train(capture, tmp_path, *CPU, *flags)).scene)
    assert re.search("3 of 14 photos fit .* 11 are kept in a temporary file", capsys.readouterr().out)
