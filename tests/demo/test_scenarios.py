"""The generated room and turntable: their truth, their cameras and their captures."""

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import binary_erosion

from nht_nerfstudio.data.layouts import read_capture
from nht_nerfstudio.demo.room import INTERIOR
from nht_nerfstudio.demo.scenarios import ROOM, SCENARIOS, TURNTABLE
from nht_nerfstudio.demo.sparse_points import sees
from nht_nerfstudio.demo.tracer import World
from nht_nerfstudio.demo.vectors import column, normalize
from nht_nerfstudio.errors import InputError

SMALL = {"width": 80, "height": 60}
CAPTURE = {"views": 12, "width": 160, "height": 120}

each_scenario = pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    folders = {scenario: tmp_path_factory.mktemp(name) for name, scenario in SCENARIOS.items()}
    for scenario, folder in folders.items():
        scenario.write_capture(folder, **CAPTURE)
    return folders


def poses(views):
    return np.stack([view.camera_to_world[:3] for view in views])


def lifted(view, depth):
    """Returns the [3, P] points of the pixels that have a finite depth."""
    origin, directions = view.rays()
    finite = np.isfinite(depth.ravel())
    return origin + directions[:, finite] * depth.ravel()[finite]


def distances_to(surfaces, points):
    return np.min([surface.shape.distance(points) for surface in surfaces], axis=0)


def degrees_of(sines):
    return np.degrees(np.arcsin(sines))


@each_scenario
def test_skipping_rays_by_bounding_spheres_loses_no_hit(scenario):
    stage = scenario.stage()
    random = np.random.default_rng(0)
    origins = random.uniform(stage.bounds.low, stage.bounds.high, (5000, 3)).T
    directions = normalize(random.normal(size=(3, 5000)))
    exhaustive = World(stage.surfaces, (0, 0, 0), 0, (0, 0, 0), (0, 0, 0)).cast(origins, directions)
    assert np.array_equal(stage.cast(origins, directions).distances, exhaustive.distances)


@each_scenario
def test_true_depth_and_colour_agree_between_views(scenario):
    first, second = scenario.off_path(200, 150)["off"][0], scenario.path(None, 200, 150)[2]
    source, target = scenario.truth(first), scenario.truth(second)
    points = lifted(first, source.depth)
    assert distances_to(scenario.stage().surfaces, points).max() < 1e-5

    shared = sees(scenario.stage(), second, points)
    assert shared.mean() > 0.5
    local = second.camera_to_world[:3, :3].T @ (points[:, shared] - second.camera_to_world[:3, 3:])
    columns = (100 - second.focal * local[0] / local[2]).astype(int)
    rows = (75 + second.focal * local[1] / local[2]).astype(int)
    assert np.median(np.abs(target.depth[rows, columns] / np.linalg.norm(local, axis=0) - 1)) < 0.005
    colors = source.rgb[np.isfinite(source.depth)][shared].astype(int)
    assert np.median(np.abs(target.rgb[rows, columns] - colors)) < 6


def test_the_sky_depends_on_direction_alone():
    directions = normalize(np.stack([np.zeros(50), np.ones(50), np.linspace(-0.3, 0.5, 50)]))
    near, far = column((0.3, 2.2, 1.5)), column((-0.5, 1.8, 1.3))
    stage = ROOM.stage()
    assert np.isinf(stage.cast(near, directions).distances).all()
    colors = stage.radiance(near, directions)
    assert np.array_equal(colors, stage.radiance(far, directions))
    assert np.ptp(colors[2]) > 0.5


def test_only_the_window_lets_rays_out_of_the_room():
    origin = column((0.2, -0.3, 1.4))
    directions = normalize(np.random.default_rng(0).normal(size=(3, 50000)))
    escaping = directions[:, np.isinf(ROOM.stage().cast(origin, directions).distances)]
    x, _, z = origin + escaping * (INTERIOR.high[1] - origin[1]) / escaping[1]
    assert (escaping[1] > 0).all()
    assert (x.min(), x.max(), z.min(), z.max()) == pytest.approx((-0.9, 0.6, 0.85, 2.15), abs=0.1)


def test_the_mask_marks_flat_plain_walls():
    view = ROOM.path()[50]
    rgb, depth, wall = ROOM.truth(view)
    x, y, _ = np.abs(lifted(view, np.where(wall, depth, np.inf)))
    assert wall.mean() > 0.2
    assert np.maximum(x - 2, y - 2.5) == pytest.approx(0, abs=1e-5)
    # A pixel at the mask's edge also covers some of its neighbour's surface.
    steps = np.abs(np.diff(rgb.astype(int), axis=1))[binary_erosion(wall, iterations=2)[:, 1:]]
    assert np.percentile(steps, 98) <= 1


def test_the_cloth_is_nearly_black_and_moves_with_the_camera():
    first, second = (TURNTABLE.truth(view) for view in TURNTABLE.path(**SMALL)[:10:9])
    cloth = np.s_[:, :15]
    assert np.isinf(first.depth[cloth]).all()
    assert not first.wall.any()
    assert 0.03 * 255 <= first.rgb[cloth].min() < first.rgb[cloth].max() - 4 <= 0.08 * 255 - 4
    assert np.abs(first.rgb[cloth].astype(int) - second.rgb[cloth]).max() <= 1
    assert np.abs(first.rgb.astype(int) - second.rgb).max() > 100


@pytest.mark.parametrize(("scenario", "name"), [(ROOM, "steel ball"), (TURNTABLE, "ball")])
def test_a_glossy_surface_changes_with_the_view(scenario, name):
    ball = next(surface.shape for surface in scenario.stage().surfaces if surface.name == name)
    top = column(ball.centre) + column((0, 0, ball.radius))
    directions = normalize(np.random.default_rng(0).uniform((-1, -1, -1), (1, 1, -0.5), (200, 3)).T)
    assert np.ptp(scenario.stage().radiance(top - 0.02 * directions, directions), axis=1).max() > 0.2


def test_the_phone_looks_down_and_mostly_one_way_without_rolling():
    right, up, back, _ = poses(ROOM.path()).transpose(2, 1, 0)
    assert degrees_of(back[2]) == pytest.approx(15, abs=5)
    assert degrees_of(right[2]) == pytest.approx(0, abs=1)
    assert 90 - degrees_of(normalize(up.mean(axis=1))[2]) == pytest.approx(10, abs=1)


def test_the_rooms_cameras_are_inside_it_and_clear_of_its_furniture():
    off_path = ROOM.off_path()
    positions = poses(ROOM.path() + off_path["off"] + off_path["back"])[:, :, 3]
    assert ((positions > INTERIOR.low) & (positions < INTERIOR.high)).all()
    assert distances_to(ROOM.stage().surfaces, positions.T).min() > 0.2


def test_the_rooms_views_off_the_path_look_where_no_photo_does():
    cosines = poses(ROOM.off_path()["off"])[:, :, 2] @ poses(ROOM.path())[:, :, 2].T
    assert np.degrees(np.arccos(cosines)).min() > 15


def test_the_turntables_cameras_have_the_stated_elevations_and_distances():
    def placement(views):
        back, position = poses(views)[:, :, 2:].T
        distances = np.hypot(*position[:2]) / np.hypot(*back[:2])
        return set(zip(degrees_of(back[2]).round(3), distances.round(3), strict=True))

    assert placement(TURNTABLE.path()) == {(5, 2.5), (20, 2.5)}
    assert placement(TURNTABLE.off_path()["off"]) == {(50, 2.5)}
    assert placement(TURNTABLE.off_path()["back"]) == {(5, 3.75), (20, 3.75)}


@each_scenario
@pytest.mark.parametrize("name", ["off", "back"])
def test_views_off_the_path_mostly_show_what_was_filmed(scenario, name):
    views = scenario.off_path(16, 12)[name]
    points = np.hstack([lifted(view, scenario.stage().cast(*view.rays()).distances) for view in views])
    filmed = np.any([sees(scenario.stage(), photo, points) for photo in scenario.path()], axis=0)
    assert len(views) == 8
    assert filmed.mean() > 0.9


@each_scenario
def test_the_reader_finds_the_photos_and_cameras(scenario, folders):
    capture = read_capture(folders[scenario])
    views = scenario.path(**CAPTURE)
    assert (capture.layout, capture.notes) == ("transforms", ())
    assert capture.camera_to_worlds == pytest.approx(poses(views))
    assert capture.photos[0].intrinsics.fx == pytest.approx(views[0].focal)
    noise = np.asarray(Image.open(capture.photos[3].path), dtype=int) - scenario.truth(views[3]).rgb
    assert noise.std() == pytest.approx(scenario.sensor_noise, rel=0.1)


@each_scenario
def test_seed_points_lie_near_textured_surfaces(scenario, folders):
    points = read_capture(folders[scenario]).points.T
    textured = [surface for surface in scenario.stage().surfaces if surface.name not in ("wall", "ceiling")]
    errors = distances_to(textured, points)
    assert len(errors) > 300
    assert 1e-4 < np.median(errors) < 0.01
    assert (errors > 0.03).mean() < 0.02


def test_a_capture_is_the_same_each_time(folders, tmp_path):
    TURNTABLE.stage.cache_clear()
    TURNTABLE.write_capture(tmp_path, **CAPTURE)
    for name in ("images/0011.png", "points.ply", "transforms.json"):
        assert (tmp_path / name).read_bytes() == (folders[TURNTABLE] / name).read_bytes()


@pytest.mark.parametrize("name", CAPTURE)
def test_an_empty_capture_is_refused(tmp_path, name):
    with pytest.raises(InputError, match=f"{name} cannot be 0"):
        ROOM.write_capture(tmp_path / "room", **CAPTURE | {name: 0})
    assert not (tmp_path / "room").exists()
