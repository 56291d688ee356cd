"""nerfstudio's own exporter bakes the same splats."""

import numpy as np
import pytest
import tyro
from nerfstudio.models.splatfacto import SplatfactoModel
from nerfstudio.utils.eval_utils import eval_setup
from plyfile import PlyData
from scipy.spatial.transform import Rotation

from nht_nerfstudio import load
from nht_nerfstudio.baking import bake
from tests.baking.likeness import likeness
from tests.runs import ns_export


def test_ns_export(run, tmp_path, monkeypatch):
    monkeypatch.setitem(bake._STEPS, "cpu", 60)
    (tmp_path / "splat.ply.offset.json").write_text("from an earlier export")
    ns_export().ExportGaussianSplat(run, tmp_path).main()
    scene = load(run)
    assert likeness(scene, tmp_path / "splat.ply", scene.to_capture) > 21
    assert [path.name for path in tmp_path.iterdir()] == ["splat.ply"]
    # Outside ns-export the model must not pass for a splatfacto model, or the viewer would treat it as one.
    _, pipeline, _, _ = eval_setup(run)
    assert not isinstance(pipeline.model, SplatfactoModel)


def export(run, folder, flags=""):
    """Runs the command, and returns the positions of its splats."""
    words = ["gaussian-splat", "--load-config", str(run), "--output-dir", str(folder), *flags.split()]
    tyro.cli(ns_export().Commands, args=words).main()
    vertices = PlyData.read(folder / "splat.ply")["vertex"]
    return np.column_stack([vertices[axis] for axis in "xyz"])


def test_a_crop_box_is_in_the_viewers_coordinates(run, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(bake._STEPS, "cpu", 6)
    whole = export(run, tmp_path / "whole", "--obb-scale 1 1 1")
    assert "Nothing is cropped" in capsys.readouterr().out
    cropped = export(run, tmp_path, "--obb_center 0.1 -0.05 0 --obb_rotation 0.2 -0.3 0.9 --obb_scale 0.9 0.4 0.6")

    to_scene = np.linalg.inv(load(run).to_capture.numpy())
    in_viewer = whole @ to_scene[:3, :3].T + to_scene[:3, 3]
    in_box = Rotation.from_euler("xyz", (0.2, -0.3, 0.9)).apply(in_viewer - (0.1, -0.05, 0), inverse=True)
    is_inside = (np.abs(in_box) < (0.45, 0.2, 0.3)).all(axis=1)
    assert 50 < is_inside.sum() < len(whole) / 2
    np.testing.assert_allclose(cropped, whole[is_inside], atol=1e-5)


def test_an_empty_crop_box_is_refused(run, tmp_path):
    with pytest.raises(SystemExit, match="holds nothing of the scene"):
        export(run, tmp_path, "--obb-center 500 0 0 --obb-rotation 0 0 0 --obb-scale 1 1 1")
    assert not any(tmp_path.iterdir())
