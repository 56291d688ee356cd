import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from PIL import Image

from benchmarks.poses import terrain
from nht_nerfstudio.cli.main import main
from nht_nerfstudio.data.layouts import read_capture
from nht_nerfstudio.demo.capture import orbit, write_video
from nht_nerfstudio.demo.world import demo_world
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.sfm import colmap
from nht_nerfstudio.sfm.report import read_report
from nht_nerfstudio.sfm.sources import write_poses
from tests.runs import command
from tests.samples import FOLDER
from tests.sfm.truth import pose_errors, save_all


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_video_of_the_demo_scene_gives_the_true_poses(tmp_path, capsys):
    size = {"views": 36, "width": 256, "height": 192}
    write_video(tmp_path / "walk.mp4", **size)
    main(["poses", str(tmp_path / "walk.mp4"), str(tmp_path / "out")])
    assert "Posed 36 of 36 views" in capsys.readouterr().out

    capture = read_capture(tmp_path / "out")
    views = orbit(**size)
    degrees, distance = pose_errors(capture.camera_to_worlds, np.stack([view.camera_to_world[:3] for view in views]))
    assert degrees < 0.3
    assert distance < 0.005
    assert capture.photos[0].intrinsics.fx == pytest.approx(views[0].focal, rel=0.01)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "walk.mp4"]

    # COLMAP's own reader checks the tracks, and works out the error anew from the resized cameras.
    script = (
        "import pycolmap; model = pycolmap.Reconstruction('sparse/0'); assert model.is_valid(); "
        "model.update_point_3d_errors(); print(model.compute_mean_reprojection_error())"
    )
    error = float(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path / "out"))
    assert read_report(tmp_path / "out").reprojection_error == pytest.approx(error, rel=0.02)


def test_the_same_photos_give_the_same_capture_on_any_number_of_threads(photos, walk, tmp_path, monkeypatch, capsys):
    before = contents(photos)
    for threads in (1, 3):
        monkeypatch.setattr(colmap, "_threads", lambda threads=threads: threads)
        write_poses(photos, tmp_path / str(threads))
    assert contents(tmp_path / "1") == contents(tmp_path / "3")
    assert contents(photos) == before
    degrees, distance = pose_errors(read_capture(tmp_path / "1").camera_to_worlds, np.stack(walk))
    assert degrees < 1
    assert distance < 0.02

    write_poses(photos, tmp_path / "1")
    assert "Reusing the poses" in capsys.readouterr().out
    (photos / "7.png").unlink()
    with pytest.raises(InputError, match="holds something other than these poses"):
        write_poses(photos, tmp_path / "1")
    assert contents(tmp_path / "1") == contents(tmp_path / "3")


def test_photos_of_other_places_are_named_after_one_retry_that_gains_nothing(photos, walk, tmp_path, capsys):
    for place in (20, 30, 40):
        Image.fromarray(terrain.picture(terrain.pose(place))).save(photos / f"elsewhere{place}.png")
    Image.fromarray(terrain.picture(walk[3], 120, 160)).save(photos / "3.png")
    write_poses(photos, tmp_path / "out")
    printed = capsys.readouterr().out
    assert printed.count("Trying") == 1
    assert "rest on only 8 views" in printed
    assert "Posed 8 of 11 views" in printed
    assert "not posed, and are left out: elsewhere20.png to elsewhere40.png (3 views)" in printed
    assert len(list((tmp_path / "out" / "images").iterdir())) == 8


@pytest.mark.parametrize("many_views", [26, 27], ids=["as a long walk", "as a short one"])
def test_look_alikes_order_shuffled_photos_and_close_the_loop(tmp_path, monkeypatch, capsys, many_views):
    monkeypatch.setattr(colmap, "_MANY_VIEWS", many_views)
    monkeypatch.setattr(colmap, "_TRACKS_PER_VIEW", 50)
    poses = np.random.default_rng(0).permutation(terrain.ring(26, step=0.8))
    write_poses(save_all(tmp_path / "in", map(terrain.picture, poses)), tmp_path / "out")
    degrees, distance = pose_errors(read_capture(tmp_path / "out").camera_to_worlds, poses)
    assert degrees < 1
    assert distance < 0.02
    assert read_report(tmp_path / "out").points > 26 * 50  # The tracks that placed the cameras are not all.
    assert "join up" not in capsys.readouterr().out


def test_a_zoom_in_mid_clip_gets_focal_lengths_of_its_own(tmp_path):
    poses = terrain.ring(12, step=0.6)
    focals = np.array([0.9] * 6 + [1.0, 1.1] + [1.2] * 4)
    pictures = [terrain.picture(pose, 240, 180, focal) for pose, focal in zip(poses, focals, strict=True)]
    write_poses(terrain.film(tmp_path / "a.mp4", pictures), tmp_path / "out")
    found = [photo.intrinsics.fx / 240 for photo in read_capture(tmp_path / "out").photos]
    assert found == pytest.approx(focals, rel=0.04)


def test_360_degree_photos_are_not_taken_for_a_pinholes(tmp_path):
    rows, columns = np.mgrid[:160, :320] + 0.5
    longitude = (columns / 320 - 0.5) * 2 * np.pi
    latitude = (0.5 - rows / 160) * np.pi
    rays = np.stack([np.cos(latitude) * np.sin(longitude), np.sin(latitude), -np.cos(latitude) * np.cos(longitude)])
    poses = np.stack([view.camera_to_world[:3] for view in orbit(40)[:6]]).astype(np.float32)
    world = demo_world()
    lamp = np.float32(world.lamp)[:, None]
    light = [world.radiance(pose[:, 3:], pose[:, :3] @ np.float32(rays).reshape(3, -1), lamp) for pose in poses]
    pictures = [(255 * rgb.clip(0, 1) ** 0.45).astype(np.uint8).T.reshape(160, 320, 3) for rgb in light]
    write_poses(save_all(tmp_path / "in", pictures), tmp_path / "out")
    capture = read_capture(tmp_path / "out")
    assert capture.photos[0].intrinsics.projection == "EQUIRECTANGULAR"
    degrees, _ = pose_errors(capture.camera_to_worlds, poses)
    assert degrees < 1


def _turntable():
    room = terrain.picture(terrain.pose(30))
    rows, columns = np.mgrid[-60:60, -80:80]
    on_table = (np.hypot(rows, columns) < 36)[..., None]
    return [np.where(on_table, terrain.picture(terrain.pose(0, heading=12 * step, tilt=0)), room) for step in range(8)]


def _still():
    noise = np.random.default_rng(0).integers(0, 3, (6, 120, 160, 3), dtype=np.uint8)
    return list(terrain.picture(terrain.pose(0)).clip(0, 250) + noise)


@pytest.mark.parametrize(
    ("pictures", "cause"),
    [
        (_turntable, "turntable"),
        (_still, "stands still"),
        (lambda: [terrain.picture(terrain.pose(0, heading=15 * step)) for step in range(6)], "only turns"),
        (lambda: [terrain.picture(terrain.pose(0.012 * step, heading=15 * step)) for step in range(6)], "only turns"),
        (lambda: [terrain.picture(terrain.pose(6 * step)) for step in range(4)], "overlap too little"),
        (lambda: [np.full((120, 160, 3), 40 * step, dtype=np.uint8) for step in range(4)], "too little detail"),
        (lambda: _still()[:2], "too few different photos"),
    ],
)
def test_hopeless_footage_ends_in_advice_and_leaves_nothing(tmp_path, pictures, cause):
    with pytest.raises(InputError, match=f"{cause}.*Walk slowly"):
        write_poses(save_all(tmp_path / "in", pictures()), tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_a_model_of_under_half_of_the_views_ends_in_advice_after_every_remedy(walk, tmp_path, capsys):
    poses = [*walk[:4], *(terrain.pose(10 * place) for place in range(1, 6))]
    with pytest.raises(InputError, match="only 4 of the 9 views fit together"):
        write_poses(save_all(tmp_path / "in", (terrain.picture(pose, 120, 90) for pose in poses)), tmp_path / "out")
    assert capsys.readouterr().out.count("Trying") == 3


def test_a_video_from_a_tripod_ends_in_advice(tmp_path):
    with pytest.raises(InputError, match="stands still"):
        write_poses(terrain.film(tmp_path / "a.mp4", _still()), tmp_path / "out")


def test_a_killed_search_leaves_nothing_that_passes_for_finished(photos, tmp_path):
    output = tmp_path / "out"
    output.mkdir()
    with subprocess.Popen(command("nht", "poses", photos, output), start_new_session=True) as process:
        while process.poll() is None and not any(output.rglob(colmap.DATABASE)):
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == -signal.SIGKILL
    with pytest.raises(InputError):
        read_capture(output)
    write_poses(photos, output)
    assert sorted(path.name for path in output.iterdir()) == ["images", "poses.json", "sparse"]


def test_without_pycolmap_the_program_on_path_is_used(photos, walk, tmp_path, monkeypatch):
    if shutil.which("colmap") is None:
        pytest.skip("needs the colmap program")
    monkeypatch.setitem(sys.modules, "pycolmap", None)
    write_poses(photos, tmp_path / "out")
    degrees, _ = pose_errors(read_capture(tmp_path / "out").camera_to_worlds, np.stack(walk))
    assert degrees < 1


def test_with_no_colmap_at_all_the_error_says_what_to_install(photos, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pycolmap", None)
    monkeypatch.setenv("PATH", "")
    with pytest.raises(InputError, match="pip install pycolmap"):
        write_poses(photos, tmp_path / "out")


@pytest.mark.parametrize("version", [1, 2])
def test_stored_reports_still_open_and_a_later_one_is_refused(tmp_path, version):
    shutil.copy(FOLDER / f"v{version}-poses.json", tmp_path / "poses.json")
    report = read_report(tmp_path)
    assert (report.posed, report.unposed, report.points) == (8, ["elsewhere.png"], 900)
    assert report.warnings == ["These views were not posed, and are left out: elsewhere.png."]
    assert report.georeference is None if version == 1 else report.georeference.tag_error == 2.5
    (tmp_path / "poses.json").write_text(json.dumps({"version": 3}))
    with pytest.raises(InputError, match="Upgrade"):
        read_report(tmp_path)
