"""Fewer primitives, fewer bits for each, and files of a given size."""

from dataclasses import replace
from pathlib import Path

import pytest
import torch

from nht_nerfstudio import InputError, export, load
from nht_nerfstudio.baking import bake
from nht_nerfstudio.exports import page
from nht_nerfstudio.exports.size import bytes_from
from nht_nerfstudio.reduction import fewer, rounding, sizing
from nht_nerfstudio.reduction.teacher import Teacher
from nht_nerfstudio.scene.head import Head
from nht_nerfstudio.scene.scene import subset
from tests.samples import first_picture, psnr, sample


def likeness(scene, original):
    return psnr(first_picture(scene), first_picture(original))


@pytest.mark.parametrize("name", ["gaussian", "surfel", "triangle", "sh"])
def test_training_makes_up_for_the_primitives_that_go(name):
    scene = sample(name)
    teacher = Teacher(scene)
    reduced = fewer.with_fewer(teacher, scene, 80)
    pruned = subset(scene, fewer.most_important(teacher, scene, 80))
    assert len(reduced) == 80
    assert likeness(reduced, scene) > likeness(pruned, scene) + 0.5
    assert likeness(pruned, scene) > likeness(subset(scene, torch.arange(80) * 3), scene) + 1


def test_a_learnt_head_is_held_too():
    scene = sample()
    camera = scene.start_cameras()[0]

    def error(teaching):
        reduced = replace(fewer.with_fewer(Teacher(teaching), teaching, 80), head=scene.head)
        return (reduced.render_features(camera) - scene.render_features(camera)).square().mean()

    assert error(scene) < 0.95 * error(replace(scene, head=None))


def test_steps_that_follow_the_pictures_beat_even_ones_of_as_many_bytes(large_scene, monkeypatch):
    scene = replace(large_scene(2000), head=None)
    budget = 26 * len(scene)
    tuned = rounding.rounded(Teacher(scene), scene, budget)
    assert rounding.chunk_bytes(tuned) == pytest.approx(budget, rel=0.05)
    monkeypatch.setattr(rounding, "_balanced", lambda teacher, scene, fine: (fine, fine.levels.float() + 4))
    even = rounding.rounded(Teacher(scene), scene, budget, effort=0.01)
    tuned, even = (likeness(replace(scene, primitives=one.primitives()), scene) for one in (tuned, even))
    assert tuned > even + 1


def test_compressing_keeps_every_primitive_in_its_place(large_scene, tmp_path, capsys):
    scene = large_scene(2000)
    export(scene, tmp_path / "a.nht", compress=True)
    copy = load(tmp_path / "a.nht")
    assert "reduced" not in capsys.readouterr().out
    radii = scene.primitives.kind.radii(scene.primitives)
    assert ((copy.primitives.means - scene.primitives.means).norm(dim=1) < 0.5 * radii).all()
    assert torch.equal(copy.decoder, scene.decoder)
    assert likeness(copy, scene) > 35


@pytest.mark.parametrize(
    ("name", "size"),
    [("a.nht", 30_000), ("a.html", 330_000), ("a.ply", 60_000), ("a.spz", 8000), ("a.sog", 16_000), ("a.glb", 60_000)],
)
def test_a_file_is_at_most_its_size_and_says_what_it_lost(large_scene, tmp_path, capsys, name, size):
    is_splats = Path(name).suffix not in (".nht", ".html")
    flags = {"splats": True, "steps": 12} if is_splats else {}
    export(large_scene(16_000 if name == "a.html" else 4000), tmp_path / name, size=size, **flags)
    assert 0.5 * size < (tmp_path / name).stat().st_size <= size
    assert "reduced" in capsys.readouterr().out


def test_splats_that_take_more_than_usual_are_dropped_until_they_fit(tmp_path, monkeypatch):
    monkeypatch.setattr("nht_nerfstudio.exports.splats._Spz.splat_bytes", 5)
    export(sample(), tmp_path / "a.spz", size=8000, steps=12)
    assert 6000 < (tmp_path / "a.spz").stat().st_size <= 8000


def test_the_codes_of_an_added_head_count_and_stay_with_their_primitives(large_scene, tmp_path):
    scene = large_scene(4000)
    sides = scene.primitives.means[:, :1].sign().expand(-1, 40).to(torch.int8)
    scene = replace(scene, head=Head(torch.ones(3, 41), torch.eye(41), codes=sides.contiguous()))
    export(scene, tmp_path / "a.nht", size="60kB")
    copy = load(tmp_path / "a.nht")
    assert (tmp_path / "a.nht").stat().st_size <= 60_000
    assert (copy.head.codes[:, 0] == copy.primitives.means[:, 0].sign()).float().mean() > 0.9


def test_a_scene_that_fits_is_left_as_it_is(tmp_path):
    export(sample(), tmp_path / "a.nht", size="1 MB")
    export(sample(), tmp_path / "b.nht")
    assert (tmp_path / "a.nht").read_bytes() == (tmp_path / "b.nht").read_bytes()


def test_a_page_has_a_limit_of_its_own_and_room_for_a_preview(large_scene, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(page, "DEFAULT_SIZE", 330_000)
    monkeypatch.setattr(sizing, "_PREVIEW_FROM", 1000)
    export(large_scene(16_000), tmp_path / "a.html")
    assert (tmp_path / "a.html").stat().st_size <= 330_000
    assert (tmp_path / "a.html").read_text().count('class="part"') == 4
    assert "reduced from 16,000" in capsys.readouterr().out


def test_a_page_far_below_its_limit_keeps_every_primitive_if_the_rounding_overshoots(
    large_scene, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(sizing, "rounded", lambda teacher, scene, size: rounding.rounded(teacher, scene, 1.1 * size))
    export(large_scene(2000), tmp_path / "a.html")
    assert "reduced" not in capsys.readouterr().out


def test_a_bake_takes_no_more_splats_than_its_card_has_room_for(monkeypatch):
    monkeypatch.setattr(bake.memory, "free_bytes", lambda _: 1)
    monkeypatch.setattr(bake.memory, "affordable_primitives", lambda *_: 150)
    assert 100 <= len(bake.bake(sample(), steps=30).means) <= 150


@pytest.mark.parametrize(
    ("text", "count"), [("5MB", 5e6), ("1.7 mb", 1.7e6), ("800k", 8e5), ("2MiB", 2**21), (123, 123)]
)
def test_sizes(text, count):
    assert bytes_from(text) == count


@pytest.mark.parametrize("size", ["", "0", "-5MB", "big", "5 TB", float("nan"), "9" * 400])
def test_what_is_no_size(size):
    with pytest.raises(InputError, match="Give a size such as 5MB"):
        bytes_from(size)


def test_a_size_that_cannot_be_met_or_does_not_apply(tmp_path):
    with pytest.raises(InputError, match=r"--size is 5 bytes.*Give at least \d+kB"):
        export(sample(), tmp_path / "a.html", size="5")
    with pytest.raises(InputError, match="--size applies to"):
        export(sample(), tmp_path / "a.stl", size="5MB")
    assert not any(tmp_path.iterdir())
