"""The demo's ray tracer against closed forms, and its capture against the project's reader."""

import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from nht_nerfstudio.data.layouts import read_capture
from nht_nerfstudio.demo.capture import View, ground_truth, orbit, photograph, write_capture
from nht_nerfstudio.demo.shapes import Box, Cube, Cylinder, Disc, Panel, Sphere, Wall
from nht_nerfstudio.demo.tracer import Surface, World
from nht_nerfstudio.demo.vectors import column, normalize
from nht_nerfstudio.demo.world import OBJECT_NAMES, demo_world, surface_distances
from nht_nerfstudio.errors import InputError

SIZE = {"views": 9, "width": 48, "height": 36}
SPHERE = Sphere((0, 0, 1), 0.5)
CUBE = Cube((0, 0, 1), 0.5, math.pi / 4)
CYLINDER = Cylinder((0, 0, 1), 0.5, 1)
BOX = Box((-0.2, -0.5, 0), (0.4, 0.5, 2))
PANEL = Panel((0, -0.5, 0), (0, 0.5, 2), (1, 0, 0))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo") / "not yet made"
    write_capture(folder, **SIZE)
    return folder


def white_world(*shapes):
    surfaces = tuple(Surface("white", shape, np.ones((3, 2, 2), dtype=np.float32)) for shape in shapes)
    return World(surfaces, lamp=(0, 0, 4), lamp_radius=0.3, lamp_color=(1, 1, 1), ambient_color=(0, 0, 0))


@pytest.mark.parametrize(
    ("shape", "origin", "direction", "distance", "normal"),
    [
        (SPHERE, (3, 0.3, 1), (-1, 0, 0), 2.6, (0.8, 0.6, 0)),
        (CUBE, (3, 0.2, 1), (-1, 0, 0), 3.2 - 0.5**0.5, (0.5**0.5, 0.5**0.5, 0)),
        (CUBE, (0.1, 0, 3), (0, 0, -1), 1.5, (0, 0, 1)),
        (CYLINDER, (3, 0.3, 0.2), (-1, 0, 0), 2.6, (0.8, 0.6, 0)),
        (CYLINDER, (0.1, 0.2, 3), (0, 0, -1), 1, (0, 0, 1)),
        (BOX, (-3, 0.3, 1), (1, 0, 0), 2.8, (-1, 0, 0)),
        (BOX, (0.1, 0.2, 3), (0, 0, -1), 1, (0, 0, 1)),
        (PANEL, (3, 0.3, 5), (-0.6, 0, -0.8), 5, (1, 0, 0)),
        (Wall(5, 4), (0, 3, 1), (1, 0, 0), 4, (-0.8, -0.6, 0)),
        (Disc(0, 5, 1), (0, 0, 4), (0.6, 0, -0.8), 5, (0, 0, 1)),
        (Disc(4, 5, -1), (0, 0, 1), (0, 0, 1), 3, (0, 0, -1)),
    ],
)
def test_hits_have_the_known_distance_and_normal(shape, origin, direction, distance, normal):
    origin = column(origin)
    direction = column(direction)
    assert white_world(shape).cast(origin, direction).distances == pytest.approx([distance], abs=1e-5)
    assert shape.chart(origin + distance * direction).normals[:, 0] == pytest.approx(normal, abs=1e-5)


@pytest.mark.parametrize("shape", [SPHERE, CUBE, CYLINDER, BOX, PANEL])
def test_rays_that_pass_by_or_lead_away_miss(shape):
    origins = np.array([(3, 0.8, 1), (3, 0, 2.1), (3, 0, 1), (0.8, 0, 3)], dtype=float).T
    directions = np.array([(-1, 0, 0), (-1, 0, 0), (1, 0, 0), (0, 0, -1)], dtype=float).T
    assert np.isposinf(white_world(shape).cast(origins, directions).distances).all()


@pytest.mark.parametrize(
    ("shape", "point", "distance"),
    [
        (SPHERE, (0, 0, 1.1), 0.4),
        (CUBE, (0.5**0.5 + 0.3, 0, 1.9), 0.5),
        (CUBE, (0, 0, 1.4), 0.1),
        (CYLINDER, (0.8, 0, 2.4), 0.5),
        (BOX, (0.7, 0, 2.4), 0.5),
        (PANEL, (-0.3, 0.9, 1), 0.5),
        (Wall(5, 4), (8, 0, 8), 5),
        (Disc(0, 5, 1), (0, 8, -4), 5),
    ],
)
def test_points_have_the_known_distance(shape, point, distance):
    assert shape.distance(column(point)) == pytest.approx([distance], abs=1e-6)


def test_a_shadow_has_an_umbra_and_a_penumbra():
    # From a lamp 3 above its centre, a sphere of radius 0.5 hides a cone of half angle asin(1 / 6).
    edge = 4 * math.tan(math.asin(0.5 / 3))
    origins = np.array([(x, 0, 0.1) for x in (0, edge, 3)]).T
    lamp_points = np.array([(-0.3, 0, 4), (0.3, 0, 4)]).T
    colors = white_world(Disc(0, 5, 1), SPHERE).radiance(origins, np.tile([[0.0], [0], [-1]], 3), lamp_points)
    assert colors[0] == pytest.approx([0, 0.5 * 4 / math.hypot(4, edge), 0.8], abs=1e-3)


def test_the_room_is_closed():
    directions = normalize(np.random.default_rng(0).normal(size=(3, 5000)))
    origin = orbit()[0].camera_to_world[:3, 3:]
    ids, distances = demo_world().cast(origin, directions)
    assert surface_distances((origin + directions * distances).T).max() < 1e-6
    assert set(ids) == set(range(len(OBJECT_NAMES)))


def test_a_camera_that_looks_down_sees_the_floor_at_known_distances():
    pose = np.eye(4)
    pose[:3, 3] = (2.5, 0, 1)
    view = View(pose, 4, 2)
    ids, distances = ground_truth(view)
    x, y = np.meshgrid([-1.5, -0.5, 0.5, 1.5], [-0.5, 0.5])
    assert (ids == OBJECT_NAMES.index("floor")).all()
    assert distances == pytest.approx(np.sqrt(1 + (x**2 + y**2) / view.focal**2))


@pytest.mark.parametrize(("name", "changes"), [("glossy ball", True), ("beach ball", False)])
def test_only_gloss_changes_with_the_view(name, changes):
    world = demo_world()
    ball = world.surfaces[OBJECT_NAMES.index(name)].shape
    top = column(ball.centre) + ball.radius * normalize(column((0.05, 0, 1)))
    x, y, z = (column(world.lamp) - top)[:, 0]  # Views circle at the lamp's elevation, so one meets the highlight.
    angles = np.linspace(0, math.tau, 24)
    directions = normalize(np.stack([np.cos(angles), np.sin(angles), np.full(24, -z / math.hypot(x, y))]))
    spread = np.ptp(world.radiance(top - 0.2 * directions, directions, column(world.lamp)), axis=1).max()
    if changes:
        assert spread > 0.3
    else:
        assert spread < 1e-4


def test_a_pixel_averages_over_its_area():
    view = orbit(**SIZE)[0]
    fine = (photograph(replace(view, width=192, height=144)) / 255) ** 2.2
    expected = fine.reshape(36, 4, 48, 4, 3).mean(axis=(1, 3))
    error = np.abs((photograph(view) / 255) ** 2.2 - expected).mean()
    assert error < 0.5 * np.abs(fine[2::4, 2::4] - expected).mean()


def test_the_reader_finds_the_photos_cameras_and_points(folder):
    capture = read_capture(folder)
    views = orbit(**SIZE)
    assert (capture.layout, capture.notes) == ("transforms", ())
    assert capture.camera_to_worlds == pytest.approx(np.stack([view.camera_to_world[:3] for view in views]))
    assert np.linalg.det(capture.camera_to_worlds[:, :, :3]) == pytest.approx(1)
    assert (capture.camera_to_worlds[:, 2, 1] > 0.7).all()
    assert np.ptp(capture.camera_to_worlds[:, 2, 3]) > 1
    assert np.array_equal(Image.open(capture.photos[3].path), photograph(views[3]))
    assert 3000 < len(capture.points) < 5000
    assert surface_distances(capture.points).max() < 1e-5


def test_each_seed_point_reprojects_onto_a_pixel_of_its_colour_and_distance(folder):
    capture = read_capture(folder)
    confirmed = np.zeros(len(capture.points), dtype=bool)
    for photo, view in zip(capture.photos, orbit(**SIZE), strict=True):
        intrinsics = photo.intrinsics
        pose = photo.camera_to_world
        local = (capture.points - pose[:, 3]) @ pose[:, :3]
        x = intrinsics.cx + intrinsics.fx * local[:, 0] / -local[:, 2]
        y = intrinsics.cy - intrinsics.fy * local[:, 1] / -local[:, 2]
        columns = x.clip(0, intrinsics.width - 1).astype(int)
        rows = y.clip(0, intrinsics.height - 1).astype(int)
        confirmed |= (
            (np.hypot(x - columns - 0.5, y - rows - 0.5) < 1e-3)
            & (np.abs(ground_truth(view).distances[rows, columns] - np.linalg.norm(local, axis=1)) < 1e-5)
            & (np.asarray(Image.open(photo.path))[rows, columns] == capture.colors).all(axis=1)
        )
    assert confirmed.all()


def test_another_process_writes_the_same_bytes_without_the_rasteriser(folder, tmp_path):
    script = (
        "import pathlib, sys; from nht_nerfstudio.demo.capture import write_capture;"
        f"write_capture(pathlib.Path(sys.argv[1]), **{SIZE}); print(*sys.modules)"
    )
    modules = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True, check=True)
    assert not {"torch", "nerfstudio", "nht_nerfstudio.render"} & set(modules.stdout.split())
    files = [file for file in folder.rglob("*") if file.is_file()]
    assert len(files) == SIZE["views"] + 2
    for file in files:
        assert file.read_bytes() == (tmp_path / file.relative_to(folder)).read_bytes(), file.name


@pytest.mark.parametrize("name", SIZE)
def test_an_empty_capture_is_refused(tmp_path, name):
    with pytest.raises(InputError, match=f"{name} cannot be 0"):
        write_capture(tmp_path / "demo", **SIZE | {name: 0})
    assert not (tmp_path / "demo").exists()
