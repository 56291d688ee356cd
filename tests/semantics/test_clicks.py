"""From photos to an object, with the pretrained DINOv2-small, which is downloaded."""

import json
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from nerfstudio.scripts.eval import ComputePSNR
from PIL import Image

from nht_nerfstudio import InputError, load
from nht_nerfstudio.cli.main import main
from nht_nerfstudio.demo.capture import write_capture
from nht_nerfstudio.demo.world import OBJECT_NAMES
from nht_nerfstudio.render.blend import BlendOptions
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.scene.scene import start_views, subset
from nht_nerfstudio.semantics.clicks import click_in_start_camera
from nht_nerfstudio.semantics.components import write_basis
from nht_nerfstudio.semantics.dino import load_dino
from nht_nerfstudio.semantics.objects import Selector
from nht_nerfstudio.semantics.survey import coverage, weighted_sums
from tests import backends
from tests.runs import assert_same_weights, checkpoint, train
from tests.scenes import make_view, random_scene
from tests.semantics.places import place_of, true_ids

ENCODER = "facebook/dinov2-small"
ON_CPU = "--machine.device-type", "cpu"


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    try:
        load_dino(ENCODER)
    except InputError as error:
        pytest.skip(f"needs downloaded weights: {error}")
    folder = tmp_path_factory.mktemp("clicks")
    data = folder / "data"
    write_capture(data, views=38, width=80, height=60)
    main(["features", str(data), "--encoder", ENCODER, "--size", "168"])
    config = train(data, folder, *ON_CPU, method="nht-lseg", small=("--pipeline.model.max-primitives", 3000), steps=400)
    scene = load(config, device="cpu")
    return SimpleNamespace(data=data, config=config, scene=scene, selector=Selector(scene))


def iou(scene, selected, *names):
    found = np.stack([coverage(scene, selected, view)[..., 0] > 0.5 for view in start_views(scene, 80, 8)])
    truth = np.isin([true_ids(scene, camera) for camera in range(8)], [OBJECT_NAMES.index(name) for name in names])
    return (found & truth).sum() / (found | truth).sum()


def click_on(scene, name, wanted=True):
    return click_in_start_camera(scene, *place_of(scene, name), wanted)


def test_the_head_learns_reduced_maps_and_gives_whole_features(field, tmp_path):
    assert np.load(field.data / "features/images/0000.png.npy").shape == (18, 24, 64)
    assert field.scene.render_features(field.scene.start_cameras()[0]).shape == (60, 80, 384)
    assert (len(field.scene.viewpoints), len(field.scene.other_viewpoints)) == (32, 1)
    ComputePSNR(field.config, tmp_path / "scores.json").main()
    assert json.loads((tmp_path / "scores.json").read_text())["results"]["feature_cosine"] > 0.85


@pytest.mark.parametrize("names", [["box"], ["glossy ball"], ["box", "glossy ball"]])
def test_each_click_selects_one_whole_object(field, names):
    selection = field.selector.select([click_on(field.scene, name) for name in names], None, 0.5)
    assert iou(field.scene, selection.mask(field.scene.primitives), *names) > 0.8


def test_an_unwanted_click_takes_an_object_off_its_floor(field):
    clicks = [click_on(field.scene, "floor"), click_on(field.scene, "beach ball", wanted=False)]
    selected = field.selector.select(clicks, None, 0.5).mask(field.scene.primitives)
    shares = coverage(field.scene, selected, list(start_views(field.scene, 80, 2))[1])[..., 0].numpy()
    ids = true_ids(field.scene, 1)
    assert shares[ids == OBJECT_NAMES.index("floor")].mean() > 0.8
    assert shares[ids == OBJECT_NAMES.index("beach ball")].mean() < 0.3


def test_what_no_camera_sees_goes_with_the_object_round_it(field):
    scene = field.scene
    selection = field.selector.select([click_on(scene, "glossy ball")], None, 0.5)
    centres = torch.tensor([[0.55, 0.4, 0.45, 1], [-0.45, -0.62, 0.45, 1]]).double()  # Those of the ball and the box.
    means = (centres @ scene.to_capture.inverse().T)[:, :3].float()
    assert selection.mask(scene.primitives.rows(torch.arange(2)).changed(means=means)).tolist() == [True, False]


def test_nht_query_shows_the_cameras_and_splits_the_scene_at_a_point(field, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(["query", str(field.config)])
    assert len(list(tmp_path.glob("outputs/query/camera_*.png"))) == 32
    points = "--point", *place_of(field.scene, "box"), "--not-point", 7, 0.5, 0.98, "--not-point", 0, 0.02, 0.02
    main([*map(str, ("query", field.config, *points, "--match", "box.nht", "--rest", "room.nht"))])
    box = load("box.nht", device="cpu")
    assert len(box) + len(load("room.nht")) == len(field.scene)
    assert len(box.other_viewpoints) == 1
    covered = box.render(box.start_cameras()[0])["accumulation"][..., 0].numpy()
    assert covered[true_ids(box, 0) == OBJECT_NAMES.index("box")].mean() > 0.8
    assert covered[true_ids(box, 0) < OBJECT_NAMES.index("box")].mean() < 0.03
    for name in ("match_0", "object_0", "rest_0", "match_7"):
        assert np.asarray(Image.open(f"outputs/query/{name}.png")).std() > 5
    with pytest.raises(SystemExit, match=r"--point 0 0 0 .* empty there"):
        main(["query", "box.nht", "--point", "0", "0", "0"])
    with pytest.raises(SystemExit, match=r"no text encoder.*by a point"):
        main(["query", "box.nht", "a box"])


def test_scenes_with_next_to_nothing_in_them(field):
    with pytest.raises(InputError, match="nothing to select"):
        Selector(subset(field.scene, torch.arange(0)))
    click = click_on(field.scene, "box")
    one = subset(field.scene, field.selector.select([click], None, 0.5).mask(field.scene.primitives).nonzero()[:1, 0])
    twins = replace(one, primitives=one.primitives.joined(*[one.primitives] * 11))
    for scene in (one, twins):
        aimed = click._replace(direction=scene.primitives.centres[0] - click.origin)
        assert Selector(scene).select([aimed], None, 0.5).mask(scene.primitives).any()


def test_a_run_on_reduced_maps_resumes_exactly_and_only_with_their_axes(field, tmp_path, capsys):
    saving = "--steps-per-save", 5, "--save-only-latest-checkpoint", False
    whole = train(field.data, tmp_path / "a", *ON_CPU, *saving, method="nht-lseg")
    again = *ON_CPU, "--load-dir", whole.parent / "nerfstudio_models", "--load-step", 5
    first = checkpoint(whole).scene
    second = checkpoint(train(field.data, tmp_path / "b", *again, method="nht-lseg")).scene
    assert_same_weights(first, second)
    assert torch.equal(first.head.matrix, second.head.matrix)

    others = shutil.copytree(field.data / "features", tmp_path / "others")
    write_basis(others, torch.eye(64, 384))
    with pytest.raises(SystemExit) as stop:
        train(field.data, tmp_path / "c", *again, "--pipeline.datamanager.feature-folder", others, method="nht-lseg")
    assert "other principal components" in "".join([*capsys.readouterr(), str(stop.value)])


def test_weighted_sums_are_the_transpose_of_blending(backend):
    scene = random_scene()
    scene = replace(scene, primitives=backends.placed(scene.primitives))
    view = backends.placed(make_view())
    generator = torch.Generator().manual_seed(0)
    colours = torch.rand(len(scene), 42, generator=generator).to(backends.device())
    image = torch.rand(29, 37, 42, generator=generator).to(backends.device())
    options = BlendOptions("flat", scene.appearance.min_weight)
    blended = rasterize(scene.primitives.changed(features=colours), view, options).harmonics
    expected = (blended.permute(1, 2, 0) * image).sum((0, 1))
    torch.testing.assert_close((weighted_sums(scene, view, image) * colours).sum(0), expected, rtol=2e-3, atol=0)
