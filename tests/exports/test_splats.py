"""SPZ and glTF files of splats, as three.js opens and draws them."""

import gzip
import json
import math
import struct
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import trimesh

from benchmarks.sharing.spark import draw_in_spark
from nht_nerfstudio import export
from nht_nerfstudio.exports import splats
from nht_nerfstudio.exports.coordinates import frame_for
from nht_nerfstudio.formats import sog
from nht_nerfstudio.scene.scene import BLACK, draw, start_views
from nht_nerfstudio.scene.viewpoints import Viewpoint, looking_at, pinhole
from tests.exports.three import FOLDER, draw_with_three, open_three
from tests.exports.validator import validation_errors
from tests.samples import psnr, sample
from tests.scenes import random_pose, random_primitives

OPTICS = pinhole(128, 96, focal=400)
EYE = torch.tensor([3.0, -4.0, 2.5])
TARGET = torch.tensor([0.2, 0.1, -0.1])


@pytest.fixture(scope="module")
def page():
    with open_three() as page:
        yield page


@pytest.fixture
def cloud(monkeypatch):
    """A scene of long splats whose colours vary with the view. A stand-in for baking hands them on as they are."""
    monkeypatch.setattr(splats, "bake", lambda scene, *_: scene.primitives)
    pose = looking_at(TARGET, EYE, up=torch.tensor([0.0, 0.0, 1.0]))
    primitives = random_primitives(pose, count=400, features=48, size=0.04, distance=6, spread=0.5)
    features = torch.cat([primitives.features[:, :3].clamp(-1.5, 1.5), primitives.features[:, 3:] / 12], dim=1)
    primitives = primitives.changed(features=features, scales=primitives.scales.clamp(-3.7, -2))
    return replace(sample("sh"), primitives=primitives, viewpoints=(Viewpoint(OPTICS, pose),), background=BLACK)


def in_capture(scene, rotation, scale=1.0, shift=(0.0, 0.0, 0.0)):
    to_capture = torch.eye(4, dtype=torch.float64)
    to_capture[:3, :3] = scale * rotation
    to_capture[:3, 3] = torch.tensor(shift)
    return replace(scene, to_capture=to_capture)


def y_up(point, scale):
    x, y, z = (scale * point).tolist()
    return [x, z, -y]


def own_picture(scene):
    return draw(scene, next(start_views(scene, math.inf)))["rgb"]


@pytest.mark.parametrize("suffix", [".spz", ".glb"])
def test_a_tilted_capture_opens_upright_with_its_colours(page, cloud, tmp_path, suffix):
    scene = in_capture(cloud, random_pose()[:, :3], scale=3)
    export(scene, tmp_path / f"a{suffix}", splats=True)
    drawn = draw_with_three(page, tmp_path / f"a{suffix}", OPTICS, y_up(EYE, 3), y_up(TARGET, 3))
    base_colours = scene.primitives.changed(features=scene.primitives.features * (torch.arange(48) < 3))
    # three.js cuts each splat off at two standard deviations, which keeps it from coming nearer.
    assert psnr(drawn, own_picture(scene)) > 28
    assert psnr(drawn, own_picture(replace(scene, primitives=base_colours))) < 25


def test_a_sog_file_opens_in_spark_as_its_ply_does(page, cloud, tmp_path, monkeypatch):
    monkeypatch.setattr(sog, "_SPLATS_PER_ENTRY", 1)  # Random harmonics have nothing to share.
    scene = in_capture(cloud, random_pose()[:, :3], scale=3)
    pictures = []
    for name in ("a.sog", "a.ply"):
        export(scene, tmp_path / name)
        drawn = draw_in_spark(page.context.browser, scene, scene.viewpoints[0], tmp_path / name, FOLDER.parent, {})
        pictures.append(torch.tensor(drawn.picture) / 255)
    assert pictures[1].std() > 0.1
    assert psnr(*pictures) > 38


def test_a_gltf_file_has_the_first_start_camera(page, cloud, tmp_path):
    export(in_capture(cloud, random_pose()[:, :3], shift=(5e5, 5.4e6, 300)), tmp_path / "a.glb", splats=True)
    assert psnr(draw_with_three(page, tmp_path / "a.glb", OPTICS), own_picture(cloud)) > 28
    assert len(json.loads((tmp_path / "a.glb.offset.json").read_text())["offset"]) == 3


@pytest.mark.parametrize("scale", [1e-4, 1e5])
def test_units_that_spz_cannot_hold_give_way_to_the_scenes(cloud, tmp_path, capsys, scale):
    export(in_capture(cloud, torch.eye(3), scale), tmp_path / "a.spz")
    assert "is in the scene's coordinates" in capsys.readouterr().out
    export(cloud, tmp_path / "b.spz", coordinates="scene")
    assert capsys.readouterr().out == ""
    assert (tmp_path / "a.spz").read_bytes() == (tmp_path / "b.spz").read_bytes()


def test_a_far_outlier_that_coarsens_an_spz_file_is_warned_of(cloud, tmp_path, capsys):
    cloud.primitives.means[0] = 1e6
    export(cloud, tmp_path / "a.spz", coordinates="scene")
    assert "Warning: Some splats are too small, too large or too far out" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("captures_up", "from_capture"),
    [((0.1, 0.2, 1.0), [[1, 0, 0], [0, 0, 1], [0, -1, 0]]), ((0.1, 1.0, 0.2), [[1, 0, 0], [0, 1, 0], [0, 0, 1]])],
)
def test_a_level_capture_keeps_its_own_axes_and_origin(captures_up, from_capture):
    rotation = looking_at(torch.zeros(3), torch.tensor(captures_up), up=torch.tensor([1.0, 0, 0]))[:, :3]
    scene = in_capture(sample(), rotation, scale=2, shift=(1, 2, 3))
    points = scene.primitives.means
    expected = frame_for(scene, "capture").to_file(points) @ torch.tensor(from_capture).double().T
    torch.testing.assert_close(frame_for(scene, "capture", y_up=True).to_file(points), expected)


def test_the_command_bakes_both(nht):
    nht("export a.nht b.spz --steps 2")
    nht("export a.nht b.glb --steps 2 --splats")
    magic, version, count = struct.unpack_from("<4sII", gzip.decompress(Path("b.spz").read_bytes()))
    assert (magic, version) == (b"NGSP", 3)
    assert validation_errors(Path("b.glb")) == []
    # A reader that does not know the extension gets points.
    (points,) = trimesh.load("b.glb").geometry.values()
    assert isinstance(points, trimesh.PointCloud)
    assert len(points.vertices) == count > len(sample())
