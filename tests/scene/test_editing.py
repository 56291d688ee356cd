import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from nerfstudio.cameras.cameras import CameraType

from nht_nerfstudio import InputError
from nht_nerfstudio.decoder.engines import run_network
from nht_nerfstudio.render.cameras import optics_of
from nht_nerfstudio.scene.decoder import view_directions
from nht_nerfstudio.scene.scene import draw, start_views
from nht_nerfstudio.scene.viewpoints import Viewpoint
from tests.samples import NAMES, first_picture, psnr, sample
from tests.scenes import make_camera, random_pose, random_scene

TURN = random_pose(5)
SCALE = 2.5
MATRIX = torch.column_stack([SCALE * TURN[:, :3], TURN[:, 3]])


def carried(pose):
    return torch.column_stack([TURN[:, :3] @ pose[:, :3], MATRIX[:, :3] @ pose[:, 3] + MATRIX[:, 3]])


@pytest.mark.parametrize("view_encoding", ["per-ray", "centre-ray"])
@pytest.mark.parametrize("name", NAMES)
def test_scene_and_camera_moved_together_give_the_same_picture(name, view_encoding):
    scene = sample(name)
    scene = replace(scene, appearance=replace(scene.appearance, view_encoding=view_encoding))
    pose = scene.viewpoints[3].pose
    moved = scene.transform(MATRIX)
    camera = make_camera(pose=carried(pose))
    before = scene.render(make_camera(pose=pose))
    after = moved.render(camera)
    assert psnr(after["rgb"], before["rgb"]) > 60
    assert psnr(after["depth"] / SCALE, before["depth"]) > 50
    assert psnr(first_picture(moved), first_picture(scene)) > 60
    with_old_features = moved.primitives.changed(features=scene.primitives.features)
    unturned = replace(moved, decoder=scene.decoder, primitives=with_old_features)
    assert psnr(unturned.render(camera)["rgb"], before["rgb"]) < 45


def test_a_semantic_head_sees_the_same_hidden_layer_after_a_turn():
    def hidden(scene):
        view = next(start_views(scene, 16))
        appearance = scene.appearance
        inputs = torch.ones(appearance.channels, view.ray_grid.height * view.ray_grid.width)
        return run_network(appearance.network, scene.decoder, inputs, view_directions(appearance, view), True).hidden

    scene = sample()
    edited = scene.delete([0]).transform(MATRIX)
    assert edited.head is scene.head
    assert torch.allclose(hidden(edited), hidden(scene), atol=1e-4)


def test_an_orthographic_start_camera_scales_with_the_scene():
    camera = make_camera(kind=CameraType.ORTHOPHOTO, focal=12)
    scene = replace(random_scene(), viewpoints=(Viewpoint(optics_of(camera), random_pose()),))
    assert psnr(first_picture(scene.transform(MATRIX)), first_picture(scene)) > 60


@pytest.mark.parametrize("name", NAMES)
def test_a_part_moves_with_its_textures_and_the_rest_stays(name):
    scene = sample(name)
    chosen = scene.inside((-9, -9, -9), (0, 9, 9))
    assert 0.2 < chosen.float().mean() < 0.8
    edited = scene.transform(MATRIX, chosen)
    whole = scene.transform(MATRIX)
    for new, old, all_moved in zip(edited.primitives, scene.primitives, whole.primitives, strict=True):
        assert torch.equal(new[~chosen], old[~chosen])
        assert torch.allclose(new[chosen], all_moved[chosen], atol=1e-5)
    assert edited.decoder is scene.decoder
    assert edited.viewpoints is scene.viewpoints
    assert torch.equal(scene.primitives.means, sample(name).primitives.means)


@pytest.mark.parametrize("name", NAMES)
def test_what_is_cut_away_shows_one_flat_colour(name):
    scene = sample(name).crop((-0.3, -0.3, -0.3), (0.3, 0.3, 0.3))
    assert len(scene) > 0
    assert scene.primitives.centres.abs().max() <= 0.3
    outputs = draw(scene, next(start_views(scene, 48)))
    empty = outputs["rgb"][outputs["accumulation"][..., 0] == 0]
    assert len(empty) > 20
    assert torch.allclose(empty, torch.tensor(scene.background), atol=1e-5)


def test_a_cut_does_not_darken_a_scene_that_is_not_opaque():
    scene = sample()
    thin, solid = (
        replace(scene, primitives=scene.primitives.changed(scales=scene.primitives.scales + growth))
        for growth in (-1, 1)
    )
    assert solid.keep([]).background == (0, 0, 0) != solid.delete([0]).background
    assert abs(first_picture(thin.delete([0])).mean() - first_picture(thin).mean()) < 0.05
    assert replace(thin, background=(1, 1, 1)).delete([0]).background == (1, 1, 1)


def test_selections_and_empty_results():
    scene = sample()
    mask = np.arange(len(scene)) % 3 == 0
    for same in (scene.keep(np.flatnonzero(mask)), scene.delete(~mask), scene.keep(mask.tolist())):
        assert torch.equal(same.primitives.features, scene.primitives.features[::3])
    assert scene.delete([]) is scene
    assert torch.equal(scene.transform(MATRIX, []).primitives.means, scene.primitives.means)
    nothing = scene.crop((50, 50, 50), (math.inf,) * 3).transform(MATRIX).delete([])
    assert len(nothing) == 0
    assert torch.allclose(first_picture(nothing), torch.tensor(nothing.background), atol=1e-5)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda s: s.keep([True, False]), "does not fit the scene's 60"),
        (lambda s: s.keep([60]), "does not fit"),
        (lambda s: s.keep(torch.rand(60)), "does not fit"),
        (lambda s: s.delete(np.ones(60, np.uint8)), "does not fit"),
        (lambda s: s.delete("all"), "does not fit"),
        (lambda s: s.crop((1, 0, 0), (0, 1, 1)), "not a box"),
        (lambda s: s.crop((0, 0), (1, 1)), "not a box"),
        (lambda s: s.transform(torch.eye(3)), "3x4 finite numbers"),
        (lambda s: s.transform(np.diag([1, 1, -1, 1])), "mirrors"),
        (lambda s: s.transform(np.diag([1, 2, 1, 1])), "shears"),
        (lambda s: s.transform(np.column_stack([np.eye(3), [1e7, 0, 0]])), "rounded away"),
    ],
)
def test_bad_edits(edit, message):
    with pytest.raises(InputError, match=message):
        edit(random_scene())
