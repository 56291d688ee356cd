"""ns-eval and ns-render on a finished run."""

import json
import os
import shutil

import imageio_ffmpeg
import numpy as np
import pytest
import torch
from nerfstudio.scripts.eval import ComputePSNR
from nerfstudio.scripts.render import DatasetRender, RenderCameraPath
from nerfstudio.utils.eval_utils import eval_setup
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import nht_nerfstudio
from nht_nerfstudio.render.cameras import camera_from
from nht_nerfstudio.scene.viewpoints import resized
from tests.runs import shell, train, train_flags


@pytest.fixture(scope="module")
def pipeline(run):
    return eval_setup(run)[1]


def read(path):
    return np.asarray(Image.open(path)).astype(int)


def write_path(path, pipeline, **fields):
    poses = pipeline.datamanager.eval_dataset.cameras.camera_to_worlds
    frames = [{"camera_to_world": [*pose.flatten().tolist(), 0, 0, 0, 1], "fov": 50} for pose in poses]
    path.write_text(
        json.dumps({"render_width": 40, "render_height": 20, "seconds": 1, "camera_path": frames, **fields})
    )
    return path


def test_the_commands_as_a_user_types_them(capture, tmp_path):
    """They run in another folder than the checkout, with no ffmpeg on PATH."""
    options = {"cwd": tmp_path, "env": {**os.environ, "PATH": str(tmp_path)}}
    flags = train_flags(capture, "outputs", "--viewer.quit-on-train-completion", True, vis="viewer")
    trained = shell("ns-train", "nht", *flags, **options)
    assert trained.returncode == 0 and "http://127.0.0.1:" in trained.stdout, trained.stdout
    config = next(tmp_path.rglob("config.yml"))
    rendered = shell("ns-render", "interpolate", "--load-config", config, "--output-path", "film.mp4", **options)
    assert rendered.returncode == 0, rendered.stdout
    header, *frames = imageio_ffmpeg.read_frames(str(tmp_path / "film.mp4"))
    assert header["size"] == (64, 48) and len(frames) == 20 and frames[0] != frames[-1]

    failed = shell("ns-train", "nht", "--data", "nowhere", **options)
    assert failed.returncode == 1 and "Traceback" not in failed.stdout
    assert failed.stdout.splitlines()[-1].startswith("Error: ") and "nowhere" in failed.stdout.splitlines()[-1]


def test_eval_agrees_with_scikit_image_on_the_loaded_scene(run, pipeline, tmp_path, capsys):
    ComputePSNR(run, tmp_path / "scores.json", tmp_path).main()
    scores = json.loads((tmp_path / "scores.json").read_text())["results"]
    assert capsys.readouterr().out.count("LPIPS is left out") == 1 and "lpips" not in scores

    scene = nht_nerfstudio.load(run)
    psnr = []
    ssim = []
    for camera, batch in pipeline.datamanager.eval_dataloader:
        pair = batch["image"].numpy(), scene.render(camera)["rgb"].cpu().numpy()
        psnr.append(peak_signal_noise_ratio(*pair))
        window = {"gaussian_weights": True, "use_sample_covariance": False}
        ssim.append(structural_similarity(*pair, data_range=1, channel_axis=2, **window))
    assert scores["psnr"] == pytest.approx(np.mean(psnr), abs=1e-3) and scores["psnr"] > 17
    assert scores["ssim"] == pytest.approx(np.mean(ssim), abs=1e-4)
    assert read(tmp_path / "eval_img_0002.png").shape == (48, 128, 3)


def test_eval_reports_lpips_when_it_can_be_had(pipeline, monkeypatch):
    monkeypatch.setattr(pipeline.model, "_lpips", lambda image, photo: float((image - photo).abs().mean()))  # Stand-in.
    assert 0 < pipeline.get_average_eval_image_metrics()["lpips"] < 0.2


def test_eval_with_no_held_out_photo(capture, tmp_path, capsys):
    ComputePSNR(train(capture, tmp_path, "nht-data", "--eval-interval", 0, steps=1), tmp_path / "scores.json").main()
    printed = capsys.readouterr().out
    assert "17 photos, with 0 held out" in printed and "scores are of photos that it trained on" in printed


def test_render_dataset(run, capture, tmp_path):
    DatasetRender(run, tmp_path, image_format="png", split="train+test").main()
    assert {path.name for path in (tmp_path / "test").iterdir()} == {
        "gt-rgb",
        "rgb",
        "depth",
        "accumulation",
        "normals",
    }
    assert len(list((tmp_path / "train" / "rgb").iterdir())) == 14
    photo = read(capture / "images" / "0008.png")
    assert np.array_equal(read(tmp_path / "test" / "gt-rgb" / "0008.png"), photo)
    assert np.abs(read(tmp_path / "test" / "rgb" / "0008.png") - photo).mean() < 30


def test_render_camera_path_with_a_crop_box(run, pipeline, tmp_path):
    crop = {"crop_bg_color": {"r": 0, "g": 255, "b": 0}, "crop_center": [0.0] * 3, "crop_rot": [0.0] * 3}
    green = []
    for side in (1e-6, 0.5, 100.0):
        path = write_path(tmp_path / "path.json", pipeline, crop={**crop, "crop_scale": [side] * 3})
        RenderCameraPath(run, tmp_path / "x", "png", camera_path_filename=path, output_format="images").main()
        green.append((read(tmp_path / "x" / "00001.png") == [0, 255, 0]).all(-1).mean())
    assert green[0] == 1 > green[1] > 0.1 and green[2] < 0.02  # A few pixels lie beyond what any photo shows.


def test_render_rgba(run, pipeline, tmp_path):
    path = write_path(tmp_path / "path.json", pipeline)
    options = {"camera_path_filename": path, "output_format": "images", "rendered_output_names": ["rgba"]}
    RenderCameraPath(run, tmp_path / "x", "png", **options).main()
    image = read(tmp_path / "x" / "00000.png")
    assert image.shape == (20, 40, 4) and 128 < image[..., 3].mean() < 255


def test_load_needs_neither_the_photos_nor_the_runs_old_place(capture, pipeline, tmp_path):
    shutil.copytree(capture, tmp_path / "data")
    config = train(tmp_path / "data", tmp_path, "--relative-model-dir", "saved/here", steps=2)
    camera = pipeline.datamanager.eval_dataset.cameras[0]
    expected = eval_setup(config)[1].model.get_outputs_for_camera(camera)
    shutil.rmtree(tmp_path / "data")
    moved = config.parent.rename(tmp_path / "moved")
    for source in (moved, str(moved / "config.yml"), next(moved.rglob("*.ckpt"))):
        outputs = nht_nerfstudio.load(source).render(camera)
        assert {name: tuple(image.shape) for name, image in outputs.items()} == {
            "rgb": (48, 64, 3),
            "depth": (48, 64, 1),
            "accumulation": (48, 64, 1),
            "normals": (48, 64, 3),
        }
        assert torch.equal(outputs["rgb"], expected["rgb"])


def test_a_small_picture_is_supersampled_unless_the_viewer_asks_for_it(pipeline, monkeypatch):
    model = pipeline.model
    optics, pose = model.scene.viewpoints[0]
    small = camera_from(resized(optics, 0.25), pose)
    wanted = model.scene.render(small)["rgb"]
    assert torch.equal(model.get_outputs_for_camera(small)["rgb"], wanted)
    monkeypatch.setattr(model.opening_view, "has_viewer", True)
    in_the_viewer = model.get_outputs_for_camera(small)["rgb"]
    assert in_the_viewer.shape == wanted.shape and not torch.equal(in_the_viewer, wanted)
