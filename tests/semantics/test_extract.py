"""`nht features`, on random stand-ins for both encoders."""

import json
import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import torch
from PIL import ExifTags, Image
from torch.nn import functional

from nht_nerfstudio.cli.main import main
from nht_nerfstudio.semantics.clip import load_clip
from nht_nerfstudio.semantics.encoder import Encoder
from nht_nerfstudio.semantics.maps import find_maps
from tests.semantics.lseg_checkpoints import save_as_lightning, small_lseg
from tests.semantics.stand_ins import stand_in_clip

NAMES = "images/left/0.png", "images/right/0.png", "../outside/1.png"


@pytest.fixture
def clip(tmp_path):
    with stand_in_clip(tmp_path / "hub") as stand_in:
        yield stand_in


@pytest.fixture
def data(tmp_path):
    root = tmp_path / "capture"
    for seed, name in enumerate(NAMES):
        (root / name).parent.mkdir(parents=True)
        Image.fromarray(np.random.default_rng(seed).integers(0, 256, (32, 64, 3), np.uint8)).save(root / name)
    frames = [{"file_path": name, "transform_matrix": np.eye(4).tolist()} for name in NAMES]
    (root / "transforms.json").write_text(json.dumps({"w": 128, "h": 64, "fl_x": 100, "frames": frames}))
    return root


def run(data, encoder, *flags):
    main(["features", *map(str, (data, "--encoder", encoder, "--size", 64, *flags))])


def written(data, folder=None):
    photos = [data / name for name in NAMES]
    maps = find_maps(photos, data, folder)
    return maps, [maps.get(photo).rows(torch.arange(maps.get(photo).height)) for photo in photos]


def snapshot(folder):
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}


def test_training_finds_what_the_encoder_gave(data, clip, capsys):
    run(data, clip.name)
    maps, values = written(data)
    assert (len(maps), maps.channels, maps.text_model) == (3, 16, clip.name)
    encoder = load_clip(clip.name, None)
    for name, value in zip(NAMES, values, strict=True):
        photo = torch.tensor(np.array(Image.open(data / name))) / 255
        torch.testing.assert_close(value, encoder.encode(photo, 64), rtol=0, atol=5e-4)
    assert "Encoding photos: 0 of 3" in capsys.readouterr().out


def test_reduced_maps_are_the_best_projection_and_a_second_run_keeps_their_axes(data, clip, tmp_path):
    run(data, clip.name)
    run(data, clip.name, "--components", 5, "--output-dir", tmp_path / "reduced")
    whole = torch.stack(written(data)[1]).flatten(0, 2)
    maps, values = written(data, tmp_path / "reduced")
    axes = torch.linalg.svd(whole, full_matrices=False).Vh[:5]
    restored = torch.stack(values).flatten(0, 2) @ maps.basis
    assert (maps.channels, values[0].shape[2]) == (16, 5)
    torch.testing.assert_close(restored, functional.normalize(whole @ axes.T @ axes), rtol=0, atol=5e-3)
    versions = [json.loads(path.read_text())["version"] for path in sorted(tmp_path.rglob("features.json"))]
    assert versions == [1, 2]

    (tmp_path / "reduced" / f"{NAMES[0]}.npy").unlink()
    Image.new("RGB", (64, 32)).save(data / NAMES[1])
    run(data, clip.name, "--components", 5, "--output-dir", tmp_path / "reduced")
    assert torch.equal(written(data, tmp_path / "reduced")[1][0], values[0])


def test_lseg_into_another_folder_on_a_terminal(data, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    before = snapshot(data)
    weights = save_as_lightning(tmp_path / "demo.ckpt", small_lseg()[1])
    run(data / "transforms.json", "lseg", "--weights", weights, "--output-dir", tmp_path / "new/maps")
    maps, values = written(data, tmp_path / "new/maps")
    assert (maps.text_model, values[0].shape) == ("ViT-B-32-quickgelu/openai", (16, 32, 512))
    torch.testing.assert_close(values[0].norm(dim=2), torch.ones(16, 32), rtol=0, atol=1e-3)
    assert snapshot(data) == before
    assert "2 of 3" in capsys.readouterr().out


def test_photos_are_turned_as_their_camera_says_and_alpha_hides_colour(data, clip):
    pixels = np.array(Image.open(data / NAMES[0]))
    pixels[:, :20] = 255
    hidden = np.dstack([pixels, np.full((32, 64), 255, np.uint8)])
    hidden[:, :20] = (9, 200, 30, 0)
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    Image.fromarray(pixels).save(data / NAMES[0])
    Image.fromarray(np.rot90(pixels)).save(data / NAMES[1], exif=exif)
    Image.fromarray(hidden).save(data / NAMES[2])
    run(data, clip.name)
    plain, *others = written(data)[1]
    for other in others:
        torch.testing.assert_close(other, plain, rtol=0, atol=1e-3)


def test_an_interrupted_run_goes_on_and_mends_a_cut_map(data, clip, monkeypatch, capsys):
    real = np.save
    calls = []

    def interrupt_the_third(file, values):
        real(file, values)
        calls.append(file)
        if len(calls) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(np, "save", interrupt_the_third)
    with pytest.raises(SystemExit, match="130"):
        run(data, clip.name)
    assert "same command" in capsys.readouterr().out
    before = snapshot(data / "features")
    kept, damaged = sorted(path for path in before if path.name != "features.json")
    whole = damaged.read_bytes()
    os.truncate(damaged, 200)

    run(data, clip.name, "--weights", clip.weights)
    assert (len(calls), len(written(data)[0]), damaged.read_bytes()) == (5, 3, whole)
    after = snapshot(data / "features")
    assert after[kept] == before[kept]
    run(data, clip.name)
    assert snapshot(data / "features") == after


def test_encoders_sizes_and_weights_are_not_mixed(data, clip, tmp_path):
    run(data, clip.name)
    (data / "features" / f"{NAMES[0]}.npy").unlink()
    before = snapshot(data)
    for flags in (["lseg"], [clip.name, "--size", 96], [clip.name, "--components", 4]):
        with pytest.raises(SystemExit, match=f"made with --encoder {clip.name} --size 64"):
            run(data, *flags)
    with stand_in_clip(tmp_path / "other", seed=1), pytest.raises(SystemExit, match="other weights"):
        run(data, clip.name)
    assert snapshot(data) == before
    (data / "features/features.json").unlink()
    with pytest.raises(SystemExit, match=r"no features\.json"):
        run(data, clip.name)


def test_mistakes_end_in_one_message_and_write_nothing(data, clip):
    for flags, message in (
        (["dino"], "--encoder cannot be 'dino'"),
        (["lseg"], "demo_e200.ckpt"),
        (["ViT-B-16-quickgelu/openai"], "could not be downloaded.*Fetch open_clip_model"),
        (["facebook/dinov2-absent"], "could not be downloaded.*into a folder"),
        (["facebook/dinov2-small", "--weights", "a.pt"], "--weights is not for DINOv2"),
        ([clip.name, "--components", -1], "--components cannot be -1"),
        ([clip.name, "--components", 17], "only 16 channels"),
        ([clip.name, "--size", 0], "--size cannot be 0"),
        ([clip.name, "--output-dir", data / "transforms.json/maps"], "cannot be written.*--output-dir"),
    ):
        with pytest.raises(SystemExit, match=message):
            run(data, *flags)
    (data / NAMES[1]).unlink()
    with pytest.raises(SystemExit, match=r"0\.png is missing"):
        run(data, clip.name)
    assert not (data / "features").exists()


def test_a_failing_network_leaves_no_map(data, clip, monkeypatch):
    for outcome, message in (
        (torch.cuda.OutOfMemoryError(), "too little"),
        ([torch.full((1, 1, 1), torch.nan)], "NaN"),
    ):
        monkeypatch.setattr(Encoder, "encode", mock.Mock(side_effect=outcome))
        with pytest.raises(SystemExit, match=message):
            run(data, clip.name)
    assert not list(data.rglob("*.npy"))


def test_the_command_is_light_at_import():
    code = "import sys, nht_nerfstudio.cli.semantics; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
