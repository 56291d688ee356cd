"""The remedies for smooth and weakly tied views, and what is said when they fail."""

import shutil
import sys
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest

from benchmarks.poses import terrain
from nht_nerfstudio.sfm.cameras import first_cameras
from nht_nerfstudio.sfm.colmap import IMAGES, find_colmap
from nht_nerfstudio.sfm.doubts import doubts_about
from nht_nerfstudio.sfm.features import find_faint_features, find_features
from nht_nerfstudio.sfm.guided import guided_matches
from nht_nerfstudio.sfm.keyframes import add_keyframes
from nht_nerfstudio.sfm.mapping import Mapping
from nht_nerfstudio.sfm.matching import Matcher
from nht_nerfstudio.sfm.model import Model, PosedShot
from nht_nerfstudio.sfm.rigidity import trusted_part
from nht_nerfstudio.sfm.shots import Moment, Shot, ShotList
from nht_nerfstudio.sfm.tracking import add_tracks


def model_of(*point_ranges):
    """A stand-in whose shots have tracks and nothing else."""
    shots = {
        index: PosedShot("", None, None, None, np.zeros((len(rows), 2)), np.array(rows))
        for index, rows in enumerate(point_ranges)
    }
    return Model(shots, np.zeros((999, 3)), np.zeros((999, 3)), np.zeros(999))


def with_features(tmp_path, pictures):
    shots = ShotList(tmp_path / "images", tmp_path / IMAGES)
    for number, pixels in enumerate(pictures):
        shots.add(Shot(f"{number}.png", pixels.shape[1], pixels.shape[0], "camera"), pixels)
    colmap = find_colmap(tmp_path)
    database = find_features(colmap, shots)
    database.set_cameras(first_cameras(shots.shots))
    return colmap, database, shots


def test_a_faint_picture_gets_features_and_guided_matching_finds_the_rest_of_its_matches(tmp_path):
    ground = terrain.picture(terrain.pose(0), 180, 120)
    colmap, database, shots = with_features(tmp_path, [ground[:, :160] // 16 + 20, ground[:, 20:] // 16 + 20, ground])
    assert find_faint_features(colmap, database, shots, range(3)) == [0, 1]
    colmap.match([(0, 1)])
    plenty = database.matches((0, 1), verified=True)
    assert len(plenty) > 150

    database.set_matches({(0, 1): plenty[:: len(plenty) // 30]})
    colmap.match([(0, 1)])
    first, second = guided_matches(database, (0, 1), 320).T
    misses = np.linalg.norm(database.keypoints(0)[first] - database.keypoints(1)[second] - (40, 0), axis=1)
    assert len(misses) > 0.8 * len(plenty)
    assert np.mean(misses < 3) > 0.97


def test_tracking_ties_frames_that_have_no_features(tmp_path):
    ground = cv2.GaussianBlur(terrain.picture(terrain.pose(0, tilt=0), 400, 120, focal=0.4), (0, 0), 1.5)
    frames = [np.ascontiguousarray(ground[:, left : left + 160]) for left in range(0, 24, 4)]
    shots = ShotList(tmp_path / "images", tmp_path / IMAGES)
    add_keyframes([terrain.film(tmp_path / "a.mp4", frames)], shots, skip_unreadable=False)
    colmap = find_colmap(tmp_path)
    database = find_features(colmap, shots)
    database.set_cameras(first_cameras(shots.shots))
    for index in range(6):
        database.set_features(index, np.empty((0, 6)), np.empty((0, 128)))
    add_tracks(colmap, database, shots, missing=[3])
    before, after = database.matched_positions((1, 4), verified=True)
    assert len(before) > 50
    assert np.median(before - after, axis=0) == pytest.approx((2 * 12, 0), abs=0.2)


@pytest.mark.parametrize("engine", ["pycolmap", "the program"])
def test_a_model_is_extended_by_the_views_that_it_lacks(tmp_path, walk, engine, monkeypatch):
    if engine == "the program":
        if shutil.which("colmap") is None:
            pytest.skip("needs the colmap program")
        monkeypatch.setitem(sys.modules, "pycolmap", None)
    colmap, database, shots = with_features(tmp_path, map(terrain.picture, walk[:6]))
    Matcher(colmap, database, shots.shots).match_first()
    mapping = Mapping(colmap, database, shots.shots)
    whole = mapping.from_scratch(colmap.mappers[0])
    extended = mapping.extended(whole.with_shots({index: whole.shots[index] for index in range(4)}))
    turns = [model.shots[5].rotation * model.shots[0].rotation.inv() for model in (whole, extended)]
    assert np.degrees((turns[0] * turns[1].inv()).magnitude()) < 1


def test_views_that_hang_on_the_rest_by_a_thread_are_not_trusted():
    """The last three see much of each other, and share with the rest only points that one of those sees."""
    walk = [range(20 * step, 20 * step + 70) for step in range(5)]
    thread = list(range(140, 150))
    model = model_of(*walk, *[[*thread, *range(500, 600)]] * 3)
    assert list(trusted_part(model).shots) == [0, 1, 2, 3, 4]
    assert len(trusted_part(model_of(*walk, *[[*range(110, 150), *range(500, 600)]] * 3)).shots) == 8


def test_a_long_lens_gets_no_distortion_that_could_stray():
    shots = [Shot("", 600, 400, focal, focal) for focal in (0.8, 2.4) for _ in range(10)]
    assert [camera.model for camera in first_cameras(shots).records] == ["RADIAL", "SIMPLE_PINHOLE"]


def test_missing_views_are_named_as_stretches_with_their_times():
    frames = [Shot("", 4, 3, "clip", moment=Moment(Path("walk.mp4"), 0, 0, 55 + 1.5 * step)) for step in range(12)]
    photos = [Shot(f"{step}.jpg", 4, 3, "phone") for step in range(12)]
    model = model_of(*[range(100)] * 24)
    posed = {index: shot for index, shot in model.shots.items() if index not in (2, 3, 4, 11, 12, 13, 20)}
    [warning] = doubts_about(replace(model, shots=posed), frames + photos)
    assert "walk.mp4 from 0:58.0 to 1:01.0 (3 views); walk.mp4 at 1:11.5; 0.jpg to 1.jpg (2 views); 8.jpg." in warning
    assert "Film those places again" in warning


@pytest.mark.parametrize(("views", "points", "words"), [(3, 100, "only 3 views"), (20, 25, "only 25 points")])
def test_a_result_that_rests_on_too_little_gets_a_warning(views, points, words):
    [warning] = doubts_about(model_of(*[range(points)] * views), [Shot("", 4, 3, "phone")] * views)
    assert words in warning
