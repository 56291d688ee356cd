import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from nht_nerfstudio.data.units import scene_frame, scene_unit
from tests.data.writers import cloud, moved, ring_poses

TURN = Rotation.from_rotvec([2.0, -1.1, 0.7]).as_matrix()


def test_a_ring_is_measured_from_its_centre():
    poses = moved(ring_poses(8, radius=4, height=0), TURN, 7)
    assert scene_unit(poses) == pytest.approx(4)
    np.testing.assert_allclose(scene_frame(poses).centre, 7)


def test_the_unit_follows_any_similarity():
    random = np.random.default_rng(1)
    poses = np.dstack([Rotation.from_quat(random.normal(size=(9, 4))).as_matrix(), random.normal(size=(9, 3))])
    assert scene_unit(moved(poses, TURN, 5e6, 30)) == pytest.approx(30 * scene_unit(poses), rel=1e-7)


@pytest.mark.parametrize("rotation", [np.eye(3), np.diag([1.0, -1, -1]), TURN])
def test_the_frame_is_upright_and_centred_on_the_points(rotation):
    points = cloud()[0] @ rotation.T + 3
    frame = scene_frame(moved(ring_poses(), rotation, 3), points)
    np.testing.assert_allclose(frame.rotation @ rotation[:, 2], (0, 0, 1), atol=1e-12)
    np.testing.assert_allclose(frame.rotation @ frame.rotation.T, np.eye(3), atol=1e-12)
    assert np.linalg.det(frame.rotation) > 0
    np.testing.assert_allclose(np.median((points - frame.centre) @ frame.rotation.T, axis=0), 0, atol=1e-12)


def test_a_survey_that_looks_down_keeps_the_ground_level():
    headings = Rotation.from_rotvec([[0, 0, 0], [0, 0, np.pi], [0, 0, 0]]).as_matrix()
    poses = moved(np.dstack([headings, [[0, 0, 9], [1, 0, 9], [2, 0, 9]]]), TURN, 0)
    np.testing.assert_allclose(scene_frame(poses).rotation @ TURN[:, 2], (0, 0, 1), atol=1e-12)


def test_cameras_in_one_place():
    assert scene_unit(ring_poses(radius=1e-4, height=0), 6 * np.eye(3)) == pytest.approx(6)
    assert scene_unit(moved(ring_poses(), TURN, 0.1, scale=0)) == 1
    assert scene_unit(ring_poses(1)) == 1


def test_a_straight_walk_that_looks_down_is_levelled_by_its_direction():
    turns = np.random.default_rng(0).normal([70, 0, 0], [3, 1, 3], (30, 3))
    rotations = Rotation.from_euler("xyz", turns, degrees=True).as_matrix()
    poses = np.dstack([rotations, np.outer(np.arange(30), [0, 1, 0])])
    assert scene_frame(poses).rotation[2, 2] > np.cos(np.radians(2))
    assert scene_frame(poses, level=False).rotation[2, 2] < np.cos(np.radians(18))
