"""The editor's commands, without a browser."""

from dataclasses import replace

import pytest
import torch

from nht_nerfstudio import InputError, export, load
from nht_nerfstudio.cli.edits import Edits
from nht_nerfstudio.editor import regions
from nht_nerfstudio.editor.cuts import cut
from nht_nerfstudio.editor.floaters import find_floaters
from nht_nerfstudio.editor.session import Session
from nht_nerfstudio.exports.coordinates import frame_for, to_coordinates
from nht_nerfstudio.novel_views.extent import measure_extent
from nht_nerfstudio.scene.scene import draw
from nht_nerfstudio.semantics.objects import Selector
from tests.editor.stage import CENTRE, FLOOR, RADIUS, STAGE, UP, discs
from tests.samples import FOLDER
from tests.scenes import make_view, random_scene

POSE = STAGE.viewpoints[0].pose.flatten().tolist()


@pytest.fixture
def session(tmp_path):
    export(STAGE, tmp_path / "a.nht")
    return Session(STAGE, tmp_path / "a.nht", tmp_path)


def box(half_height, **more):
    return {
        "do": "box",
        "mode": "new",
        "pose": [1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0],
        "halfSides": [9, 9, half_height],
    } | more


def off_the_floor(scene):
    return int((scene.primitives.means[:, 2] > 0.01).sum())


@pytest.mark.parametrize("kind", ["gaussian", "surfel"])
def test_a_cut_splits_what_straddles_it(kind):
    """Some large discs face the camera, among many small ones."""
    pose = torch.eye(4)[:3]
    scene = random_scene(pose, kind, count=100, size=0.01)
    scene.primitives.quats[:12, 1:3] = 0
    scene.primitives.scales[:12, :2] += 3

    def left(points):
        return points[:, 0] < 0

    whole, clean, ragged = (
        draw(one, make_view(60, 40, pose=pose))["accumulation"]
        for one in (scene, cut(scene, left), scene.keep(left(scene.primitives.centres)))
    )
    assert clean[:, 33:].mean() < 0.2 * ragged[:, 33:].mean()
    assert (clean - whole)[:, :27].abs().mean() < 0.25 * whole[:, :27].mean()


def test_a_clicked_object_is_deleted_with_its_inside_and_the_floor_stays(session):
    session.do({"do": "object", "mode": "new", "pose": POSE, "places": [[0, 0]]})
    session.do({"do": "delete"})
    assert off_the_floor(session.scene) < 5
    assert (session.scene.primitives.means[:, :2].norm(dim=1) > 0.6).sum() >= (
        FLOOR.means[:, :2].norm(dim=1) > 0.6
    ).sum()


def test_the_subject_alone(session, nht, tmp_path):
    session.do({"do": "subject"})
    assert (session.scene.primitives.means - CENTRE).norm(dim=1).max() < 1.5 * RADIUS and off_the_floor(
        session.scene
    ) > 450
    export(STAGE, "stage.nht")
    nht("export stage.nht ball.nht --subject-only")
    assert len(load("ball.nht")) == pytest.approx(len(session.scene), rel=0.05)


def test_floaters_go_and_nothing_else(nht):
    specks = discs(torch.tensor([[0.9, 0.2, 1.0], [0.9, 0.21, 1.0]]), UP, 0.01, (1.0, 1.0, 1.0), thickness=1)
    haze = discs(torch.tensor([[0.0, -1.8, 1.5]]), UP, 0.06, (1.0, 1.0, 1.0), thickness=1, opacity=-3.0)
    scene = replace(STAGE, primitives=STAGE.primitives.joined(specks, haze))
    assert find_floaters(scene).nonzero()[:, 0].tolist() == list(range(len(STAGE), len(scene)))
    export(scene, "dirty.nht")
    nht("export dirty.nht clean.nht --remove-floaters")
    assert len(load("clean.nht")) == len(STAGE)


def test_a_scene_that_is_all_haze_is_not_deleted_as_floaters():
    faint = STAGE.primitives.changed(opacities=torch.full_like(STAGE.primitives.opacities, -4.5))
    with pytest.raises(InputError, match="looks like floaters"):
        find_floaters(replace(STAGE, primitives=faint))


def test_a_rotation_turns_a_levelled_scene_in_the_files_that_stand_it_upright():
    levelled = replace(STAGE, presentation=STAGE.presentation._replace(up=(0.0, 0.0, 1.0)))
    turned = Edits(rotate=(45, 0, 0)).apply(levelled, to_coordinates(levelled, "scene"))
    before, after = (
        frame_for(scene, "scene", y_up=True).to_file(scene.primitives.centres) for scene in (levelled, turned)
    )
    assert (before - after).norm(dim=1).mean() > 0.3 * before.norm(dim=1).mean()


def test_a_scene_with_codes_and_a_broken_primitive_can_be_selected_from():
    scene = load(FOLDER / "v3-codes.nht", device="cpu")
    scene.primitives.means[0] = torch.nan
    selector = Selector(scene)
    assert len(selector.scene.head.codes) == len(selector.scene) == len(scene) - 1


def test_a_lasso_goes_through_and_a_brush_stays_on_the_surface():
    pose = STAGE.viewpoints[0].pose
    front, back = (CENTRE + side * RADIUS * pose[:, 2] for side in (1, -1))
    points = torch.stack([front, back, front + 0.3 * pose[:, 1], pose[:, 3] + pose[:, 2]])
    outline = 0.05 * torch.tensor([[-1, -1], [1, -1], [0, 1.0]])
    assert regions.lasso(pose, outline)(points).tolist() == [True, True, False, False]
    assert regions.brush(STAGE, pose, torch.zeros(1, 2), 0.05)(points).tolist() == [True, False, False, False]
    upwards = regions.brush(STAGE, pose, torch.tensor([[0, 0.1], [0, 0.15]]), 0.02)
    assert upwards(points).tolist() == [False, False, True, False]


def test_selections_combine_and_a_dragged_box_replaces_itself(session):
    floor = session.do(box(0.001))["selected"]
    assert floor == pytest.approx(len(FLOOR.means), abs=2)
    assert session.do({"do": "invert"})["selected"] == len(STAGE) - floor
    assert session.do(box(9, mode="remove"))["selected"] == 0
    assert session.do(box(0.001, mode="add", amends=True))["selected"] == len(STAGE)
    assert session.do({"do": "undo"})["selected"] == len(STAGE) - floor


def test_undo_and_redo_and_an_edit_that_fails(session):
    with pytest.raises(InputError, match="Nothing is selected"):
        session.do({"do": "keep"})
    session.do(box(9))
    with pytest.raises(InputError, match="would leave nothing"):
        session.do({"do": "delete"})
    session.do(box(0.001))
    session.do({"do": "keep"})
    floor = session.scene
    assert off_the_floor(floor) == 0
    assert session.do({"do": "undo"})["canRedo"] and len(session.scene) == len(STAGE)
    assert not session.do({"do": "redo"})["canRedo"] and session.scene is floor


def test_a_levelled_and_scaled_scene_exports_so(session, tmp_path):
    slope = [[0, 0, 1.0], [1, 0, 1.5], [0, 1, 1.0]]
    session.do({"do": "level", "places": slope})
    session.do({"do": "scale", "places": slope[::2], "length": 25, "unit": "cm"})
    session.do({"do": "save", "name": "b.nht"})
    scene = load(tmp_path / "b.nht")
    placed = frame_for(scene, "capture", y_up=True).to_file(torch.tensor(slope))
    assert placed[:, 1].abs().max() < 1e-4 and float((placed[0] - placed[2]).norm()) == pytest.approx(25)
    assert (
        measure_extent(scene).up.tolist() == pytest.approx([-(0.2**0.5), 0, 0.8**0.5])
        and scene.presentation.unit == "cm"
    )
    with pytest.raises(InputError, match="in a line"):
        session.do({"do": "level", "places": [[0, 0, 0], [1, 1, 1], [2, 2, 2]]})


def test_the_presentation_is_kept_in_a_file_and_moves_with_the_scene(session, tmp_path):
    shot = {"pose": POSE, "distance": 2, "focal": 1.1}
    session.do({"do": "present", "opening": shot, "stops": [shot], "labels": [{"position": [1, 2, 3], "text": "Zoë"}]})
    session.do({"do": "save", "name": "b.nht", "compress": True})
    moved = load(tmp_path / "b.nht").transform([[0, -2, 0, 1], [2, 0, 0, 0], [0, 0, 2, 0]])
    shown = moved.presentation
    assert shown.labels[0].text == "Zoë" and shown.labels[0].position == pytest.approx((-3, 2, 6))
    assert shown.opening.distance == pytest.approx(4)
    torch.testing.assert_close(shown.stops[0].pose, moved.viewpoints[0].pose)


@pytest.mark.parametrize("name", ["a.nht", "../b.nht", "sub/b.nht", ".nht", "b.txt", "b\0.nht", "link.nht", ""])
def test_it_writes_only_new_files_of_its_own_folder(session, tmp_path, name):
    (tmp_path / "link.nht").symlink_to(tmp_path / "elsewhere")
    before = (tmp_path / "a.nht").read_bytes()
    session.do(box(0.001))
    session.do({"do": "keep"})
    with pytest.raises(InputError):
        session.do({"do": "save", "name": name, "replaces": True})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.nht", "link.nht"]
    assert (tmp_path / "a.nht").read_bytes() == before


def test_another_file_is_replaced_only_when_asked(session, tmp_path):
    (tmp_path / "b.nht").write_text("mine")
    with pytest.raises(FileExistsError):
        session.do({"do": "save", "name": "b.nht"})
    session.do({"do": "save", "name": "b.nht", "replaces": True})
    assert len(load(tmp_path / "b.nht")) == len(STAGE)
