"""Baked PLY files, as a classic 2D renderer draws them."""

from dataclasses import replace

import pytest
from plyfile import PlyData

from benchmarks.sharing import classic
from nht_nerfstudio.exports.export import export
from tests.baking.likeness import likeness
from tests.samples import NAMES, sample


@pytest.mark.parametrize("name", NAMES)
def test_every_kind_bakes(tmp_path, name):
    scene = sample(name)
    for steps in (1, 150):
        export(scene, tmp_path / f"{steps}.ply", steps=steps)
    rough = likeness(scene, tmp_path / "1.ply", scene.to_capture)
    baked = likeness(scene, tmp_path / "150.ply", scene.to_capture)
    assert baked > max(rough + 2, 20.5)
    assert len(scene) < PlyData.read(tmp_path / "150.ply")["vertex"].count <= 3 * len(scene)


def test_a_crop_stays_see_through_and_a_learnt_sky_is_baked(tmp_path):
    cropped = sample().crop((-0.3, -0.3, -0.3), (0.3, 0.3, 0.3))
    export(cropped, tmp_path / "crop.ply", steps=100)
    assert likeness(cropped, tmp_path / "crop.ply", cropped.to_capture, background=(0, 0, 0)) > 22
    with_sky = replace(cropped, background=None, viewpoints=())
    export(with_sky, tmp_path / "sky.ply", steps=1, coordinates="scene")
    assert classic.read_splats(tmp_path / "sky.ply").means.norm(dim=1).max() > 2
