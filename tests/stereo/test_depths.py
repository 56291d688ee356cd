"""Depths, planes and free space, against the generated room's truth."""

import math

import numpy as np
import pytest
import torch

from nht_nerfstudio.demo.scenarios import ROOM, TURNTABLE
from nht_nerfstudio.render.cameras import CameraType
from nht_nerfstudio.render.ray_grid import RayGrid, View
from nht_nerfstudio.run.depths import sparsity_of
from nht_nerfstudio.stereo.depth_map import DepthMap
from nht_nerfstudio.stereo.depths import find_depths
from nht_nerfstudio.stereo.free_space import FreeSpace
from nht_nerfstudio.stereo.thumbnail import Thumbnail, looks_inwards
from tests.scenes import DISTORTION, make_view

NO_POINTS = torch.empty(0, 3)


def filmed(scenario, views, unit):
    """Returns the depths that are found in the scenario's photos, and the truth of each."""
    truths = [scenario.truth(view) for view in views]
    first = views[0]
    directions = first.camera_to_world[:3, :3].T @ first.rays().directions
    ray_grid = RayGrid(torch.from_numpy(directions).view(3, first.height, first.width))
    photos = [
        Thumbnail(View(ray_grid, torch.from_numpy(view.camera_to_world[:3]).float()), torch.tensor(truth.rgb))
        for view, truth in zip(views, truths, strict=True)
    ]
    return find_depths(photos, [None] * len(photos), NO_POINTS, unit, torch.Generator().manual_seed(0)), truths


@pytest.fixture(scope="module")
def room():
    return filmed(ROOM, ROOM.path(100, 160, 120)[:36:2], unit=3.0)


def joined(room):
    depths, truths = room
    found = np.concatenate([one.distances for one in depths])
    is_plain = np.concatenate([one.is_plain for one in depths])
    true, is_wall = (np.concatenate([getattr(one, name).ravel() for one in truths]) for name in ("depth", "wall"))
    return found, is_plain, true, is_wall


def test_stereo_finds_textured_surfaces(room):
    found, is_plain, true, _ = joined(room)
    is_matched = np.isfinite(found) & ~is_plain & np.isfinite(true)
    assert is_matched.mean() > 0.2
    assert np.median(np.abs(found / true - 1)[is_matched]) < 0.015


def test_plain_walls_get_their_planes(room):
    found, is_plain, true, is_wall = joined(room)
    assert is_plain[is_wall].mean() > 0.5
    assert np.median(np.abs(found / true - 1)[is_wall & is_plain]) < 0.02


def test_a_side_wall_does_not_take_the_plane_of_the_wall_that_it_meets(room):
    found, is_plain, true, is_wall = joined(room)
    assert np.mean((found / true)[is_wall & is_plain] > 1.1) < 0.03


def test_photos_are_sparse_if_they_lie_far_apart(room):
    far_apart, _ = filmed(TURNTABLE, TURNTABLE.path(10, 160, 120), unit=3.0)
    assert sparsity_of(room[0], 18, NO_POINTS) == 0 < sparsity_of(far_apart, 10, NO_POINTS)
    assert sparsity_of(far_apart, 100, NO_POINTS) == 0
    # The same steps are small beside points that lie far beyond the cameras.
    points = torch.randn(2000, 3, generator=torch.Generator().manual_seed(0))
    assert sparsity_of(far_apart, 10, 100 * points) == 0 < sparsity_of(far_apart, 10, 0.3 * points)


def test_the_sky_in_the_window_is_far(room):
    found, _, true, _ = joined(room)
    assert np.nanmedian(found[np.isinf(true)]) > 5 * np.median(true[np.isfinite(true)])


def test_free_space_holds_the_air_and_not_the_surfaces(room):
    depths, truths = room
    photo, true = depths[8].photo, torch.from_numpy(truths[8].depth).flatten().float()
    offsets = (photo.directions * true[:, None])[true.isfinite()]
    free_space = FreeSpace(depths, torch.device("cpu"))
    in_air, on_surfaces, behind = (free_space.contains(photo.position + share * offsets) for share in (0.7, 1, 1.3))
    assert in_air.float().mean() > 0.6 and on_surfaces.float().mean() < 0.03 and behind.float().mean() < 0.15


def test_a_plain_background_lies_beyond_the_cameras():
    views = TURNTABLE.path(24, 100, 75)
    distance = np.linalg.norm(views[0].camera_to_world[:2, 3])
    depths, truths = filmed(TURNTABLE, views, distance)
    is_cloth = torch.from_numpy(np.isinf(truths[3].depth)).flatten()
    assert (depths[3].distances[is_cloth] > 2 * distance).float().mean() > 0.6
    assert depths[3].distances[~is_cloth].nanmedian() == pytest.approx(distance, rel=0.2)
    assert looks_inwards(torch.stack([one.photo.pose for one in depths]))


@pytest.mark.parametrize(
    "lens",
    [{"distortion": DISTORTION}, {"kind": CameraType.FISHEYE}, {"kind": CameraType.EQUIRECTANGULAR, "focal": 30}],
)
def test_a_point_is_located_to_a_fraction_of_a_pixel(lens):
    photo = Thumbnail(make_view(60, 30, **lens), torch.zeros(30, 60, 3, dtype=torch.uint8))
    rays = photo.directions.view(30, 60, 3)
    between = (0.7 * rays[8:22, 20:40] + 0.3 * rays[8:22, 21:41]).flatten(0, 1)
    expected = torch.cartesian_prod(torch.arange(8, 22.0), torch.arange(20, 40) + 0.3).flip(1)
    torch.testing.assert_close(photo.locate(photo.position + 3 * between), expected, atol=0.05, rtol=0)


def test_a_maps_bounds_take_in_both_sides_of_an_edge():
    photo = Thumbnail(make_view(6, 1), torch.zeros(1, 6, 3, dtype=torch.uint8))
    distances = torch.tensor([1, 1, 4, 4, math.nan, 4])
    least, greatest = DepthMap.of(photo, distances, distances).at(torch.arange(1), torch.arange(6)).exp()[:, 0]
    torch.testing.assert_close(least, torch.tensor([1.0, 1, 1, 4, 0, 4]))
    torch.testing.assert_close(greatest, torch.tensor([1, 4, 4, 4, math.inf, 4]))
