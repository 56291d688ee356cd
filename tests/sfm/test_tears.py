import numpy as np

from nht_nerfstudio.sfm.model import Model, PosedShot
from nht_nerfstudio.sfm.tears import tear_warnings

NAMES = ["a.jpg", "b.jpg", "c.jpg", "d.jpg"]


def model_of(*point_ranges):
    """A stand-in whose shots have tracks and nothing else."""
    shots = {index: PosedShot("", None, None, None, None, np.array(rows)) for index, rows in enumerate(point_ranges)}
    return Model(shots, None, None, None)


def test_shots_in_a_row_that_match_and_share_no_points_are_named():
    model = model_of(range(20), range(10, 30), range(30, 50), range(40, 60))
    [warning] = tear_warnings(model, {(0, 1): 500, (1, 2): 500, (2, 3): 500}, NAMES)
    assert "do not join up after b.jpg," in warning


def test_a_cut_between_clips_and_distant_look_alikes_are_no_tears():
    model = model_of(range(20), range(10, 30), range(30, 50), range(40, 60))
    assert tear_warnings(model, {(0, 1): 500, (1, 2): 20, (2, 3): 500, (0, 3): 500}, NAMES) == []
