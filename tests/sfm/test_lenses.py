"""Lenses that would pass for others: fisheyes, single and dual, and photos that were cropped."""

import numpy as np
import pytest

from benchmarks.poses import terrain
from nht_nerfstudio.data.layouts import read_capture
from nht_nerfstudio.sfm.sources import write_poses
from tests.sfm import hall
from tests.sfm.truth import pose_errors, save_all


def test_a_fisheye_that_fills_its_frame_is_told_by_its_matches(tmp_path):
    poses = hall.walk(8)
    rays = hall.fisheye_rays(200, 150, focal=85)
    write_poses(save_all(tmp_path / "in", (hall.picture(pose, rays) for pose in poses)), tmp_path / "out")
    capture = read_capture(tmp_path / "out")
    assert capture.photos[0].intrinsics.projection == "FISHEYE"
    assert capture.photos[0].intrinsics.fx == pytest.approx(85, rel=0.03)
    assert pose_errors(capture.camera_to_worlds, poses)[0] < 1


def test_both_lenses_of_a_dual_fisheye_are_posed_in_one_scene(tmp_path):
    fronts = hall.walk(7, turn=1)
    backs = np.array([hall.turned_round(pose, roll=90) for pose in fronts])
    frames = [np.hstack([hall.circular(pose, 200) for pose in pair]) for pair in zip(fronts, backs, strict=True)]
    write_poses(terrain.film(tmp_path / "a.mp4", frames), tmp_path / "out")
    capture = read_capture(tmp_path / "out")
    assert {photo.intrinsics.projection for photo in capture.photos} == {"FISHEYE"}
    assert all(photo.mask_path for photo in capture.photos)
    degrees, distance = pose_errors(capture.camera_to_worlds, np.concatenate([fronts, backs]))
    assert degrees < 1.5
    assert distance < 0.03


def test_cropped_photos_get_their_own_principal_points(tmp_path):
    poses = [terrain.pose(0.3 * step, 0.5 * (step % 2), 9 * step, tilt=10 + 9 * (step % 3)) for step in range(8)]
    corners = np.random.default_rng(0).integers(0, 60, (8, 2))
    wholes = [terrain.picture(pose, 260, 220, focal=0.6) for pose in poses]
    crops = [whole[top : top + 160, left : left + 200] for whole, (left, top) in zip(wholes, corners, strict=True)]
    write_poses(save_all(tmp_path / "in", crops), tmp_path / "out")
    lenses = [photo.intrinsics for photo in read_capture(tmp_path / "out").photos]
    assert lenses[0].fx == pytest.approx(156, rel=0.03)
    assert np.abs([(lens.cx, lens.cy) for lens in lenses] + corners - (130, 110)).max() < 5
