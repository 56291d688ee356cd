"""Seed points land on the surfaces, whatever the capture brings."""

import math

import cv2
import numpy as np
import pytest
import torch

from nht_nerfstudio.demo.capture import orbit, photograph
from nht_nerfstudio.demo.world import surface_distances
from nht_nerfstudio.initialisation.background import choose_background, summarise, with_rough_backdrops
from nht_nerfstudio.initialisation.carving import carve
from nht_nerfstudio.initialisation.dense_points import swept_points
from nht_nerfstudio.initialisation.gaps import fill_gaps
from nht_nerfstudio.initialisation.seed_points import choose_seed_points, lie_on_surfaces
from nht_nerfstudio.initialisation.triangulation import triangulate
from nht_nerfstudio.render.ray_grid import RayGrid, View
from nht_nerfstudio.stereo.thumbnail import Points
from nht_nerfstudio.training.example import Example
from tests import ball

UNIT = 2.0


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture(scope="module")
def room():
    examples = []
    for view in orbit(40, 160, 120)[:6]:
        pose = torch.from_numpy(view.camera_to_world[:3]).float()
        directions = pose[:, :3].T @ torch.from_numpy(view.rays().directions).float()
        ray_grid = RayGrid(directions.view(3, view.height, view.width))
        examples.append(Example(View(ray_grid, pose), torch.from_numpy(photograph(view).copy())))
    return examples


@pytest.fixture(scope="module")
def matched(room):
    return triangulate(room, UNIT)


def test_matches_lie_on_the_surfaces(matched):
    assert len(matched.positions) > 300
    assert np.quantile(surface_distances(matched.positions.numpy()), 0.7) < 0.025 * UNIT


@pytest.mark.parametrize("background", ["transparent", "black", "white"])
def test_carving_finds_an_objects_surface(generator, background):
    examples = [ball.example(math.tau * number / 12, background) for number in range(12)]
    thumbnails = [one._replace(backdrop=summarise(one.pixels).backdrop).thumbnail() for one in examples]
    hull = carve(thumbnails, 1200, 1.0, generator)
    assert len(hull.positions) > 1000
    assert (hull.positions.norm(dim=1) / ball.RADIUS - 1).abs().quantile(0.9) < 0.2
    assert (hull.colours - (0.5 + 0.4 * hull.positions / ball.RADIUS)).abs().mean() < 0.04


def test_a_transparent_sky_is_no_outline_to_carve(room, generator):
    alpha = torch.full((120, 160, 1), 255, dtype=torch.uint8)
    alpha[:20] = 0
    thumbnails = [one._replace(pixels=torch.cat([one.pixels, alpha], dim=2)).thumbnail() for one in room]
    assert carve(thumbnails, 1000, UNIT, generator) is None


def test_gaps_are_filled_behind_the_points(room, matched, generator):
    photo = room[0].thumbnail()
    pixels, in_view = photo.project(matched.positions)
    on_the_left = matched.rows(in_view & (pixels % photo.width < photo.width // 2))
    added = fill_gaps([photo], on_the_left, UNIT, generator)
    assert (photo.project(added.positions)[0] % photo.width > 0.6 * photo.width).sum() > 100
    distances = [(points.positions - photo.position).norm(dim=1).median() for points in (added, on_the_left)]
    assert distances[0] > distances[1]


def test_points_that_are_sparse_all_over_leave_no_gap(room, generator):
    photo = room[0].thumbnail()
    pixels = torch.arange(photo.height * photo.width).view(photo.height, -1)[8::16, 8::16].flatten()
    origins, directions = photo.rays(pixels)
    assert len(fill_gaps([photo], Points(origins + directions, photo.colours[pixels]), UNIT, generator).positions) == 0


@pytest.mark.parametrize("fault", ["random", "out of sight"])
def test_useless_points_are_replaced(room, matched, generator, capsys, fault):
    thumbnails = [one.thumbnail() for one in room]
    assert lie_on_surfaces(matched, thumbnails, UNIT, generator)
    positions = matched.positions.mean(0) + torch.randn(3000, 3, generator=generator) * UNIT
    useless = Points(positions + (1e4 if fault == "out of sight" else 0), torch.zeros(3000, 3))
    points = choose_seed_points(useless, room.__getitem__, len(room), 500, UNIT, generator)
    assert "do not lie on what its photos show" in capsys.readouterr().out
    assert len(points.positions) == 500 and points.colours.amax(1).min() > 0


def test_one_featureless_photo_still_gets_points(room, generator):
    grey = room[0]._replace(pixels=torch.full_like(room[0].pixels, 128))
    points = choose_seed_points(Points.joined([]), lambda _: grey, 1, 5000, UNIT, generator)
    assert len(points.positions) > 100 and grey.thumbnail().project(points.positions)[1].all()


def test_the_background_is_flat_only_if_most_photos_say_so(room):
    filled = summarise(room[0].pixels)
    cut_out, on_white = (summarise(ball.example(0, kind).pixels) for kind in ("transparent", "white"))
    assert filled.coverage == 1 and 0 < cut_out.detail == pytest.approx(on_white.detail)
    assert (cut_out.coverage, on_white.coverage) == pytest.approx((0.33, 0.33), abs=0.02)
    assert choose_background([filled, filled, cut_out], (0, 0, 0)) is None
    assert choose_background([filled, cut_out, cut_out], (0, 0, 0)) == (0, 0, 0)
    assert choose_background([filled, cut_out, on_white], (0, 0, 0)) == (1, 1, 1)


def test_jpeg_ringing_does_not_hide_a_backdrop():
    pixels = ball.example(0, "black").pixels.numpy()
    _, encoded = cv2.imencode(".jpg", pixels, [cv2.IMWRITE_JPEG_QUALITY, 60])
    ringing = torch.from_numpy(cv2.imdecode(encoded, cv2.IMREAD_COLOR))
    border = torch.cat([ringing[0], ringing[-1], ringing[:, 0], ringing[:, -1]])
    assert (border.amax(1) > 3).float().mean() > 0.3
    assert summarise(ringing).backdrop == pytest.approx((0, 0, 0), abs=0.01)


def test_the_plane_sweep_lands_nearer_the_surfaces_than_a_guess(room, generator):
    photos = [one.thumbnail() for one in room]
    swept = swept_points(photos, 1200, UNIT, generator).positions
    guessed = torch.cat([swept_points([photo], 200, UNIT, generator).positions for photo in photos])
    assert guessed.isfinite().all() and len(swept) == 1200
    assert np.median(surface_distances(swept.numpy())) < np.median(surface_distances(guessed.numpy())) / 3


@pytest.mark.parametrize(("radius", "is_backdrop"), [(25, True), (50, False)], ids=["an object", "a fisheye's circle"])
def test_a_noisy_dark_border_is_a_backdrop_only_if_it_fills_much_of_the_photo(generator, radius, is_backdrop):
    offsets = torch.arange(100) - 49.5
    is_inside = torch.hypot(offsets[:, None], offsets) < radius - 2
    pixels = torch.randint(4, 20, (100, 100, 3), generator=generator).masked_fill(is_inside[..., None], 150).byte()
    background = choose_background(with_rough_backdrops([summarise(pixels)] * 3), (1, 1, 1))
    assert (background is not None) == is_backdrop
