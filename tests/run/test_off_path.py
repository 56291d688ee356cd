"""What keeps a scene right away from its cameras, each against the same run without it."""

import math
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

from nht_nerfstudio.demo.scenarios import ROOM, TURNTABLE
from nht_nerfstudio.evaluation.camera_map import measure_coverage
from nht_nerfstudio.novel_views.extent import measure_extent
from nht_nerfstudio.render.blend import Surface
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.run.reading import open_capture
from nht_nerfstudio.run.run import start_run
from nht_nerfstudio.run.settings import DataSettings, Request
from nht_nerfstudio.scene.decoder import decode, empty_space_colours
from nht_nerfstudio.scene.scene import draw
from nht_nerfstudio.scene.viewpoints import ring

SMALL = {"steps": 150, "max_primitives": 1500}


def started(capture, method="nht", **chosen):
    return start_run(capture, Request(method, chosen=SMALL | chosen))


@pytest.fixture(scope="module")
def turntable(tmp_path_factory):
    TURNTABLE.write_capture(folder := tmp_path_factory.mktemp("turntable"), views=20, width=80, height=60)
    return folder


def test_the_direction_prior_steadies_colours_from_unseen_directions(capture):
    def change_from_below(weight):
        run = started(capture, direction_weight=weight)
        scene, view = run.finish(), run.capture.photos.example(0).view
        harmonics = rasterize(scene.primitives, view, scene.appearance.blend_options).harmonics
        upwards = View(view.ray_grid, torch.diag(torch.tensor([1.0, -1, -1, 1]))[:3])
        seen, unseen = (decode(scene.decoder, scene.appearance, harmonics, one) for one in (view, upwards))
        return (seen - unseen).abs().mean()

    assert change_from_below(0.25) < 0.6 * change_from_below(0)


@pytest.mark.parametrize("method", ["nht", "nht-2dgs", "nht-triangles"])
def test_nothing_paints_a_nearly_black_cloth(turntable, method):
    run = started(turntable, method)
    scene = run.finish()
    is_cloth = np.isinf(TURNTABLE.truth(TURNTABLE.path(20, 80, 60)[0]).depth)
    accumulation = draw(scene, run.capture.scored_photos.example(0).view)["accumulation"][..., 0].numpy()
    assert max(scene.background) < 0.1
    assert accumulation[is_cloth].mean() < 0.08 and accumulation[~is_cloth].mean() > 0.7


def test_an_uneven_background_goes_behind_the_cameras_and_lends_empty_space_its_colour(turntable, tmp_path):
    data = shutil.copytree(turntable, tmp_path / "data")
    for path, view in zip(sorted((data / "images").iterdir()), TURNTABLE.path(20, 80, 60), strict=True):
        is_cloth = np.isinf(TURNTABLE.truth(view).depth)[..., None]
        Image.fromarray(np.where(is_cloth, np.linspace(10, 70, 80)[:, None], Image.open(path)).astype(np.uint8)).save(
            path
        )
    run = started(data)
    scene, view = run.finish(), run.capture.photos.example(0).view
    assert scene.background is None and draw(scene, view)["depth"].median() > 1.8
    assert measure_extent(scene).distance == pytest.approx(1, abs=0.25)
    upwards = View(view.ray_grid, torch.diag(torch.tensor([1.0, -1, -1, 1]))[:3])
    assert empty_space_colours(scene.decoder, scene.appearance, upwards).mean() == pytest.approx(40 / 255, abs=0.04)


def test_floaters_go_and_the_surfaces_stay(tmp_path):
    TURNTABLE.write_capture(tmp_path, views=30, width=100, height=75)

    def floaters_left(**chosen):
        run = started(tmp_path, steps=10, rough_backdrop=False, refine_stop=0, means_lr=0, opacities_lr=0, **chosen)
        means = run.scene.primitives.means
        floaters = means.norm(dim=1).argsort()[:40]
        means[floaters] = means[floaters].lerp(run.capture.camera_centres[3], 0.4)
        places = means[floaters].clone()
        left = run.finish().primitives.means
        assert len(left) > 0.85 * len(means)
        return int((torch.cdist(places, left).amin(1) < 1e-3).sum())

    assert floaters_left(clear_floaters=False) == 40 and floaters_left() < 5


def test_a_sensors_depths_hold_the_scene_during_training(capture):
    """The stand-in sensor puts everything a twentieth further away than it is, against what the photos say."""
    plain = started(capture, depth_weight=0, clear_floaters=False)
    scene = plain.finish()
    placed = open_capture(capture, DataSettings())

    def depths(scene, index):
        view = plain.capture.photos.example(index).view
        blended = rasterize(scene.primitives, view, scene.appearance.blend_options, surface=True)
        return Surface.of(blended.surface).distance / blended.accumulation * -view.ray_grid.directions[2]

    scale = float(placed.to_capture[:3, 0].norm())
    placed.training.records = [
        replace(record, read_depth=(1.05 * scale * depths(scene, index)).numpy)
        for index, record in enumerate(placed.training.records)
    ]
    held = started(placed, depth_weight=10, dense_start=False, clear_floaters=False).finish()
    assert 1.01 < (depths(held, 0) / depths(scene, 0)).nanmedian() < 1.06


def test_a_depth_map_that_cannot_be_read_is_named(capture, capsys):
    placed = open_capture(capture, DataSettings())
    records = list(placed.training.records)
    records[2] = replace(records[2], read_depth=(capture / "missing.png").read_bytes)
    placed.training.records = records
    started(placed)
    assert records[2].path.name in " ".join(capsys.readouterr())


def test_a_new_run_is_level_and_an_old_one_keeps_its_tilt(tmp_path):
    ROOM.write_capture(tmp_path, views=30, width=16, height=12)

    def tilt(**settings):
        up = open_capture(tmp_path, DataSettings(**settings)).to_capture[:3, 2]
        return math.degrees((up[2] / up.norm()).acos())

    assert tilt() < 1 and tilt(capture_rules=2) > 7


def test_the_report_shows_the_views_off_the_path_and_the_map(run):
    with Image.open(run.with_name("off-path.png")) as picture:
        tiles = np.array(picture).reshape(4, 300, 4, 400, 3).astype(float)
    assert tiles.std(axis=(1, 3)).min() > 10 and np.abs(tiles[:, :, 0] - tiles[:, :, 1]).mean() > 10
    assert run.with_name("cameras.png").stat().st_size > 1000


def test_the_sides_that_were_not_filmed():
    poses = torch.stack([viewpoint.pose for viewpoint in ring(torch.zeros(3), 1.0)])
    narrow = torch.full((32,), 0.5)
    assert measure_coverage(poses, narrow).describe() == "Every side was filmed."
    half = measure_coverage(poses[:17], narrow[:17])
    assert half.is_inwards and half.unfilmed_share == pytest.approx(140 / 360, abs=0.02)
    assert half.is_filmed[18] and not half.is_filmed[54]
    outwards = measure_coverage(poses[:17] * torch.tensor([-1, 1, -1, 1]), narrow[:17])
    assert not outwards.is_inwards and outwards.is_filmed[18] and not outwards.is_filmed[54]
