"""A card's memory, by counted bytes and with a stand-in card that has a limit. Nothing here runs on a card."""

import sys
from dataclasses import replace

import pytest
import torch

from benchmarks.cuda.model import Workload, scene_and_view
from benchmarks.cuda.traffic import counted
from nht_nerfstudio import export, load
from nht_nerfstudio.baking.bake import bake
from nht_nerfstudio.decoder import engines
from nht_nerfstudio.errors import exit_on_input_error
from nht_nerfstudio.exports import export as exporting
from nht_nerfstudio.plugin.workarounds.out_of_memory import explain_running_out
from nht_nerfstudio.run.budget import CaptureSize
from nht_nerfstudio.run.card import resolve_for_device
from nht_nerfstudio.run.settings import Request, resolve
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.head import Head
from nht_nerfstudio.training import memory
from nht_nerfstudio.training.example import Example
from nht_nerfstudio.training.fit import Fit
from nht_nerfstudio.training.schedule import Schedule
from nht_nerfstudio.training.units import Units
from tests.cuda.card import StandInCard
from tests.samples import FOLDER, sample
from tests.scenes import make_view, random_pose, random_primitives

pytestmark = pytest.mark.skipif(torch.__version__ < "2.2", reason="a storage has no lasting Python object before 2.2")

GARDEN = CaptureSize(photos=161, pixels=1600 * 1036, detail=0.04)
CPU = torch.device("cpu")


class MapStandIn:
    height, width = 160, 240

    def rows(self, indices):
        return torch.zeros(len(indices), self.width, 64)


def card_recipe(method="nht", **chosen):
    return resolve(Request(method, "cuda", chosen=chosen), GARDEN).schedule.recipe


def counted_steps(recipe, primitives):
    """Takes steps of the CUDA path on tensors that hold no data. Returns the peak, and the bytes that a step moves."""
    work = Workload(primitives, pairs=12 * primitives)
    with counted(work.pairs, engines.FUSED) as launches, StandInCard() as card:
        scene, view = scene_and_view(work, recipe)
        if recipe.semantic_head:
            scene = replace(scene, head=Head(*(scene.decoder.new_zeros(rows, 65) for rows in (64, 65))))
        fit = Fit(scene, Schedule(replace(recipe, refine_stop=0), 1000), Units(1.0, 1.0), seed=0, photos=50)
        del scene
        photo = torch.empty(work.height, work.width, 3, dtype=torch.uint8, device="meta")
        for step in (0, 51, 52):  # The second epoch measures the cameras, which needs the gradients of the rays.
            launches.clear()
            fit.step(step, Example(view, photo, features=MapStandIn()))
    return card.peak, sum(launch.nbytes for launch in launches if launch.name.startswith(("torch", "decode")))


@pytest.mark.parametrize("primitives", [100_000, 3_000_000])
@pytest.mark.parametrize("method", ["nht", "nht-paper", "nht-lseg"])
def test_a_step_stays_within_the_estimate(method, primitives):
    recipe = card_recipe(method)
    peak, _ = counted_steps(recipe, primitives)
    assert 0.4 < peak / memory.counted_bytes(recipe, primitives, Workload().pixels) < 1


def test_the_semantic_head_adds_little_traffic():
    with_head, without = (counted_steps(card_recipe("nht-lseg", semantic_head=on), 100_000)[1] for on in (True, False))
    assert with_head - without < 2.6e9, "A whole hidden layer and its gradient would move over 4 GB."


def cloud(count):
    appearance = card_recipe().appearance()
    primitives = random_primitives(random_pose(), count, appearance.num_features, size=0.004)
    decoder = torch.zeros(appearance.network.weight_count)
    return replace(sample(), primitives=primitives, appearance=appearance, decoder=decoder, head=None)


def fit_of(scene, **chosen):
    recipe = card_recipe(steady_exposure=False, refine_cameras=False, **chosen)
    view = make_view()
    photo = torch.zeros(view.ray_grid.height, view.ray_grid.width, 3, dtype=torch.uint8)
    fit = Fit(scene, Schedule(recipe, 20), Units(1.0, 1.0), seed=0, photos=100)
    fit.steps_natively = False  # A card's step goes through torch.
    return fit, Example(view, photo)


def test_densification_stays_within_the_estimate_and_a_finished_run_gives_memory_back():
    scene = cloud(15_000)
    with StandInCard() as card:
        fit, example = fit_of(scene, max_primitives=20_000, refine_every=0.25)
        for step in range(16):
            fit.step(step, example)
        assert len(fit.scene) == 20_000
        assert card.peak < memory.counted_bytes(scene.appearance, 20_000, 0) - 20_000 * 480
        fit.release()
        assert card.used < 1.3 * sum(tensor.nbytes for tensor in fit.scene.primitives)


def test_a_run_whose_card_fills_up_goes_on_with_fewer_primitives(capsys):
    scene = cloud(20_000)
    with StandInCard() as card:
        fit, example = fit_of(scene, refine_stop=0.0)
        card.peak = 0
        fit.step(0, example)
        card.limit = 0.95 * card.peak
        losses = [fit.step(step, example).total for step in (1, 2)]
        assert len(fit.scene) == fit.schedule.recipe.max_primitives == 16_000
        assert "goes on with at most 16,000" in capsys.readouterr().out and torch.stack(losses).isfinite().all()
        card.limit = 0
        with pytest.raises(SystemExit, match="card has run out of memory"), exit_on_input_error():
            fit.step(3, example)


@pytest.mark.parametrize(("gigabytes", "fits_all"), [(3.5, False), (7.5, True), (23.5, True)])
def test_a_run_sizes_itself_to_the_free_memory_and_says_so(monkeypatch, capsys, gigabytes, fits_all):
    monkeypatch.setattr(memory, "free_bytes", lambda _: gigabytes * 1e9)
    recipe = resolve_for_device(Request(device_type="cuda"), GARDEN, CPU).schedule.recipe
    assert memory.needed_bytes(recipe, recipe.max_primitives, GARDEN.pixels) <= gigabytes * 1e9
    assert (recipe.max_primitives == card_recipe().max_primitives) == fits_all
    output = capsys.readouterr().out
    assert f"of the {gigabytes} GB" in output and ("To fit" not in output) == fits_all and "Warning" not in output


def test_a_cap_that_the_user_chose_is_kept_with_a_warning(monkeypatch, capsys):
    monkeypatch.setattr(memory, "free_bytes", lambda _: 4e9)
    request = Request(device_type="cuda", chosen={"max_primitives": 5_000_000})
    assert resolve_for_device(request, GARDEN, CPU).schedule.recipe.max_primitives == 5_000_000
    assert "Warning: The run needs up to" in capsys.readouterr().out


def test_baking_stays_within_the_estimate_for_its_splats():
    scene = cloud(10_000)
    scene = replace(scene, primitives=scene.primitives.changed(means=sample().primitives.means.repeat(40, 1)))
    with StandInCard() as card:
        splats = bake(scene, steps=40)
    assert len(splats.means) > 20_000
    assert card.peak < memory.counted_bytes(Appearance(feature_encoding="sh"), 30_000, 0)


def test_an_export_that_the_card_has_no_room_for_is_made_on_the_cpu(tmp_path, monkeypatch, capsys):
    def leave_the_card(scene):
        card.limit = float("inf")
        return scene

    scene = sample()
    monkeypatch.setattr(exporting, "on_cpu", leave_the_card)
    with StandInCard(limit=1000) as card:
        export(scene, tmp_path / "a.nht")
    assert len(load(tmp_path / "a.nht")) == len(scene) and "again on the CPU" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["v1-gaussian-compressed.nht", "v1-checksum.ckpt"])
def test_a_full_card_does_not_make_a_sound_file_a_damaged_one(nht, name):
    with StandInCard(limit=100), pytest.raises(SystemExit, match=r"card has run out of memory.*CUDA_VISIBLE_DEVICES"):
        nht(f"export {FOLDER / name} b.nht")


def test_nerfstudios_tools_end_in_the_same_message(monkeypatch, capsys):
    passed_on = []
    monkeypatch.setattr(sys, "excepthook", lambda kind, *_: passed_on.append(kind))
    explain_running_out.__wrapped__()
    for error in (torch.cuda.OutOfMemoryError("CUDA out of memory."), MemoryError(), RuntimeError("other")):
        sys.excepthook(type(error), error, None)
    assert passed_on == [RuntimeError]
    assert [line.split()[2] for line in capsys.readouterr().err.splitlines()] == ["card", "machine"]
