"""`nht export` and its flags."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from nht_nerfstudio import load
from nht_nerfstudio.cli.main import main
from nht_nerfstudio.exports import splats
from tests.samples import first_picture, psnr, sample


def in_capture(scene):
    return scene.primitives.centres.cpu().double() @ scene.to_capture[:3, :3].T + scene.to_capture[:3, 3]


def test_a_run_exports_with_its_cameras_in_the_captures_coordinates(run, capture, tmp_path):
    main(["export", str(run), str(tmp_path / "a.nht")])
    scene = load(tmp_path / "a.nht")
    assert psnr(first_picture(scene), first_picture(load(run))) > 50
    frames = json.loads((capture / "transforms.json").read_text())["frames"]
    trained = torch.tensor([frame["transform_matrix"] for index, frame in enumerate(frames) if index % 8])[:, :3, 3]
    kept = torch.stack([(scene.to_capture[:3, :3] @ pose[:, 3].double()) for _, pose in scene.viewpoints])
    gaps = torch.cdist(trained.double(), kept + scene.to_capture[:3, 3])
    assert len(kept) == len(trained)
    assert gaps.amin(1).max() < 1e-5


def test_cuts(nht):
    centres = in_capture(sample())
    scene_centres = sample().primitives.centres
    np.save("odd.npy", np.arange(len(centres)) % 2 == 1)
    odd = torch.from_numpy(np.load("odd.npy"))
    left = centres[:, 0] <= 0
    near = (centres.abs() <= 2).all(1)
    for flags, kept in {
        "--crop -2 -2 -2 2 2 2": near,
        "--crop -0.5 -0.5 -0.5 0.5 0.5 0.5 --coordinates scene": (scene_centres.abs() <= 0.5).all(1),
        "--select -99 -99 -99 0 99 99 --keep": left,
        "--select-file odd.npy --delete --crop -2 -2 -2 2 2 2": near & ~odd,
    }.items():
        nht(f"export a.nht b.nht {flags} --background 0 1 0")
        assert torch.equal(in_capture(load("b.nht")), centres[kept])
        assert load("b.nht").background == (0, 1, 0)


def test_moves_are_in_the_captures_coordinates(nht):
    before = in_capture(sample())
    x, y, z = before.T
    nht("export a.nht b.nht --scale 2 --rotate 0 0 90 --move 1 0 0")
    assert torch.allclose(in_capture(load("b.nht")), torch.stack([1 - 2 * y, 2 * x, 2 * z], 1), atol=1e-4)
    assert psnr(first_picture(load("b.nht")), first_picture(sample())) > 45

    part = (x <= 0)[:, None]
    for flags, pivot in {"": before[x <= 0].median(0).values, "--pivot 1 2 3": torch.tensor([1, 2, 3])}.items():
        nht(f"export a.nht b.nht --select -99 -99 -99 0 99 99 --scale 0.5 {flags}")
        assert torch.allclose(in_capture(load("b.nht")), ((before + pivot) / 2).where(part, before), atol=1e-4)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a.nht ./a.nht", "is the source"),
        ("a.nht b.splat", r"End it in \.nht, \.ply"),
        ("a.nht a.nht/b.ply", "cannot be written"),
        ("gone.nht b.nht", "does not exist"),
        ("a.nht b.ply --compress", r"--compress applies to \.nht"),
        ("a.nht b.nht --steps 5", r"--steps applies to \.ply"),
        ("a.nht b.glb --steps 5", r"--steps applies to .* \.glb files of --splats"),
        ("a.nht b.glb --splats --resolution 64", r"--resolution applies to .* \.glb files without --splats"),
        ("a.nht b.obj --splats", r"--splats applies to \.ply, \.spz and \.sog files"),
        ("a.nht b.ply --steps 0", "--steps is 0"),
        ("a.nht b.obj --resolution 99999", "--resolution is 99999"),
        ("a.nht b.nht --crop 50 50 50 60 60 60", "leaves nothing. Most primitives lie in the box -"),
        ("a.nht b.nht --crop 1 0 0 0 1 1", "--crop .* is not a box"),
        ("a.nht b.nht --select -99 -99 -99 99 99 99 --delete", "--delete leaves nothing"),
        ("a.nht b.nht --select 50 50 50 60 60 60 --keep", "selection is empty"),
        ("a.nht b.nht --select 0 0 0 1 1 1", "Nothing is done"),
        ("a.nht b.nht --delete", "needs a selection"),
        ("a.nht b.nht --keep --select-file a.nht", r"a\.nht is not a whole \.npy"),
        ("a.nht b.nht --scale 0", "--scale is 0"),
        ("a.nht b.nht --move nan 0 0", "--move is"),
        ("a.nht b.nht --background 255 0 0", "--background is"),
    ],
)
def test_mistakes_leave_the_folder_as_it_was(nht, line, message):
    before = Path("a.nht").read_bytes()
    with pytest.raises(SystemExit, match=message):
        nht(f"export {line}")
    assert {path.name: path.read_bytes() for path in Path().iterdir()} == {"a.nht": before}


def test_an_interrupted_export_keeps_the_earlier_file(nht, monkeypatch):
    def half(file, _):
        file.write(b"ply")
        raise KeyboardInterrupt

    monkeypatch.setattr(splats, "write_splats", half)
    Path("b.ply").write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        nht("export a.nht b.ply --steps 1")
    assert Path("b.ply").read_text() == "earlier"
    assert len(list(Path().iterdir())) == 2
