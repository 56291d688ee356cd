"""Training the semantic head and querying it. Each object's feature is a stand-in text encoder's code for its name."""

import json
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from nerfstudio.scripts.eval import ComputePSNR
from nerfstudio.scripts.render import RenderInterpolated
from nerfstudio.utils.eval_utils import eval_setup
from PIL import Image
from torch.nn import functional

from nht_nerfstudio import InputError, load
from nht_nerfstudio.cli.semantics import query as nht_query
from nht_nerfstudio.demo.capture import ground_truth, orbit
from nht_nerfstudio.demo.world import OBJECT_NAMES
from nht_nerfstudio.render.cameras import view_from_camera
from nht_nerfstudio.scene.head import Head
from nht_nerfstudio.scene.scene import draw, draw_features, draw_hidden
from nht_nerfstudio.semantics.clicks import click_in_start_camera
from nht_nerfstudio.semantics.objects import Selector
from nht_nerfstudio.semantics.query import Painter, Query, label_colours, make_query
from nht_nerfstudio.semantics.survey import coverage
from nht_nerfstudio.semantics.text import embed_texts
from nht_nerfstudio.training.example import Subgrid
from nht_nerfstudio.training.extensions.semantic import sample_features, with_ones
from tests import backends
from tests.browser import changed_picture, choose, picture, row, viewer, wait_for
from tests.runs import assert_same_weights, checkpoint, train
from tests.scenes import make_view, random_scene
from tests.semantics.places import place_of
from tests.semantics.stand_ins import stand_in_clip

CHANNELS = 32
UNMAPPED = (3, 8)  # A training photo and a held-out one have no map.
VIEWS = orbit(17, 64, 48)


@pytest.fixture(scope="module")
def field(capture, tmp_path_factory):
    folder = tmp_path_factory.mktemp("semantic")
    data = shutil.copytree(capture, folder / "data")
    (data / "features").mkdir()
    with stand_in_clip(folder / "hub", CHANNELS) as clip:
        codes = embed_texts(clip.name, OBJECT_NAMES)
        for number, view in enumerate(orbit(17, 48, 36)):
            if number not in UNMAPPED:
                np.save(data / "features" / f"{number:04}.npy", codes.half().numpy()[ground_truth(view)[0]])
        (data / "features" / "features.json").write_text(json.dumps({"version": 1, "text_model": clip.name}))
        small = "--pipeline.model.max-primitives", 1500, "--machine.device-type", "cpu"
        config = train(data, folder, method="nht-lseg", small=small, steps=300)
        cameras = eval_setup(config)[1].datamanager.eval_dataset.cameras
        yield SimpleNamespace(config=config, data=data, codes=codes, camera=cameras[0], hub=folder / "hub")


def with_random_head(scene, channels=70):
    generator = torch.Generator().manual_seed(0)
    width = scene.appearance.decoder_width
    inputs = with_ones(draw_hidden(scene, make_view()).flatten(1).T)
    return replace(scene, head=Head(torch.randn(channels, width + 1, generator=generator), 0.3 * inputs.T @ inputs))


@pytest.mark.parametrize("kind", ["gaussian", "surfel", "triangle"])
@pytest.mark.usefixtures("in_float32")
def test_folded_queries_equal_those_of_the_full_image(backend, kind):
    scene = with_random_head(random_scene(kind=kind))
    place = backends.device()
    view = backends.placed(make_view())
    head = Head(scene.head.matrix.to(place), scene.head.moments.to(place))
    scene = replace(scene, primitives=backends.placed(scene.primitives), decoder=scene.decoder.to(place), head=head)
    texts = functional.normalize(torch.randn(5, 70, generator=torch.Generator().manual_seed(1)))
    outputs = {
        name: image.cpu()
        for name, image in Painter.of(head, Query(texts[0], -1, 1), texts[1:]).draw(scene, view).items()
    }
    features = draw_features(scene, view).cpu()
    opaque = outputs["accumulation"][..., 0] > 0.5
    cosines = functional.normalize(features, dim=2) @ texts.T
    assert opaque.sum() > 100
    assert torch.equal(outputs["rgb"], draw(scene, view)["rgb"].cpu())
    torch.testing.assert_close(outputs["relevancy"][opaque][:, 0], (cosines[opaque][:, 0] + 1) / 2, atol=1e-4, rtol=0)
    assert (outputs["segmentation"] == label_colours(4)[cosines[..., 1:].argmax(2)])[opaque].float().mean() > 0.999

    centred = features.flatten(0, 1) - features.mean((0, 1))
    components = centred @ torch.linalg.svd(centred, full_matrices=False).Vh[:3].T
    direct = (components / (4 * components.std(0))).abs().clamp(max=0.5).view(*opaque.shape, 3)
    torch.testing.assert_close(
        (outputs["pca"] / outputs["accumulation"] - 0.5).abs()[opaque], direct[opaque], atol=0.02, rtol=0
    )


@pytest.mark.parametrize("size", [(11, 16), (29, 37), (50, 61)])
def test_resizing_before_the_head_equals_resizing_after_it(size):
    scene = with_random_head(random_scene())
    view = make_view()
    direct = functional.interpolate(draw_features(scene, view).permute(2, 0, 1)[None], size, mode="bilinear")[0]
    source = SimpleNamespace(height=size[0], width=size[1], rows=lambda rows: direct.permute(1, 2, 0)[rows])
    sample = sample_features(source, (29, 37), Subgrid(1, 0, 0), 100, torch.Generator().manual_seed(0))
    folded = with_ones(sample.of(draw_hidden(scene, view))) @ scene.head.matrix.T
    torch.testing.assert_close(folded, sample.values.flatten(0, 1), atol=1e-4, rtol=1e-4)


def test_ns_eval_scores_the_features_of_the_photos_that_have_maps(field, tmp_path):
    ComputePSNR(field.config, tmp_path / "scores.json").main()
    scores = json.loads((tmp_path / "scores.json").read_text())["results"]
    truth = field.codes[torch.from_numpy(ground_truth(VIEWS[0])[0]).long()]
    of_the_mean = functional.cosine_similarity(truth, truth.mean((0, 1)), dim=2).mean()
    assert 1 - scores["feature_cosine"] < (1 - of_the_mean) / 3
    assert scores["feature_psnr"] > 20
    assert scores["psnr"] > 18


@pytest.mark.parametrize("name", ["box", "glossy ball"])
def test_a_query_finds_its_object(field, name):
    scene = load(field.config, device="cpu")
    number = OBJECT_NAMES.index(name)
    relevancy = Painter.of(scene.head, make_query(scene, field.codes[number])).draw(
        scene, view_from_camera(field.camera, torch.device("cpu"))
    )
    found = relevancy["relevancy"][..., 0].numpy() > 0.7
    truth = ground_truth(VIEWS[0])[0] == number
    assert (found & truth).sum() / (found | truth).sum() > 0.6


def test_nht_query_writes_pictures_and_splits_the_scene(field, tmp_path):
    match = tmp_path / "match.nht"
    rest = tmp_path / "rest.nht"
    nht_query(field.config, "glossy ball", tmp_path, 0.7, OBJECT_NAMES, match, rest)
    for name in ("match", "relevancy", "pca", "segmentation"):
        assert np.asarray(Image.open(tmp_path / f"{name}_0.png")).std() > 5
    whole = load(field.config)
    ball = load(match)
    assert len(ball) + len(load(rest)) == len(whole)
    torch.testing.assert_close(ball.head.matrix, whole.head.matrix, atol=1e-3, rtol=1e-3)
    covered = ball.render(field.camera)["accumulation"][..., 0].cpu().numpy()
    truth = ground_truth(VIEWS[0])[0] == OBJECT_NAMES.index("glossy ball")
    assert covered[truth].mean() > 0.7
    assert covered[~truth].mean() < 0.1
    nht_query(rest, "box", tmp_path / "again")


def test_a_point_takes_one_of_a_texts_matches_away(field):
    scene = load(field.config, device="cpu")
    ball = OBJECT_NAMES.index("glossy ball")
    tin = OBJECT_NAMES.index("tin")
    text = make_query(scene, field.codes[ball] + field.codes[tin] - field.codes.mean(0))
    selector = Selector(scene)
    camera, x, y = place_of(scene, "tin")
    view = view_from_camera(field.camera, torch.device("cpu"))
    ids = ground_truth(VIEWS[0]).ids
    for clicks, has_tin in (([], True), ([click_in_start_camera(scene, camera, x, y, wanted=False)], False)):
        shares = coverage(scene, selector.select(clicks, text, 0.5).mask(scene.primitives), view)[..., 0].numpy()
        assert shares[ids == ball].mean() > 0.6
        assert shares[ids == tin].mean() > 0.6 if has_tin else shares[ids == tin].mean() < 0.2


def test_ns_render_takes_texts_in_the_outputs_names(field, tmp_path):
    names = ["pca", "relevancy:glossy ball", "segmentation:floor,wall"]
    RenderInterpolated(
        field.config,
        tmp_path / "frames",
        rendered_output_names=names,
        interpolation_steps=1,
        output_format="images",
        image_format="png",
    ).main()
    frame = np.asarray(Image.open(min((tmp_path / "frames").iterdir())))
    assert frame.shape == (48, 3 * 64, 3)
    assert len(np.unique(frame[:, 128:].reshape(-1, 3), axis=0)) in (2, 3)
    assert frame[:, :64].std((0, 1)).min() > 5
    assert frame[:, 64:128].std((0, 1)).min() > 5


@pytest.mark.parametrize("primitive", ["gaussian", "surfel", "triangle"])
def test_a_run_with_a_head_resumes_exactly(field, tmp_path, primitive):
    flags = "--pipeline.model.primitive", primitive, "--pipeline.model.num-features", 48, "--machine.device-type", "cpu"
    saving = "--steps-per-save", 5, "--save-only-latest-checkpoint", False
    whole = train(field.data, tmp_path / "a", *flags, *saving, method="nht-lseg")
    again = "--load-dir", whole.parent / "nerfstudio_models", "--load-step", 5
    first, second = (
        checkpoint(config).scene for config in (whole, train(field.data, tmp_path, *flags, *again, method="nht-lseg"))
    )
    assert_same_weights(first, second)
    assert torch.equal(first.head.matrix, second.head.matrix)
    assert first.head.matrix[:, :-1].any()


def test_mistakes(field, run, capture, tmp_path, capsys):
    with pytest.raises(InputError, match="no semantic head"):
        nht_query(run, "box", tmp_path)
    with pytest.raises(InputError, match="--threshold"):
        nht_query(field.config, "box", tmp_path, 2.0)
    for options, message in (
        ({"match": tmp_path / "a.nht"}, "Give a TEXT, or --point"),
        ({"not_point": ((0, 0.5, 0.5),)}, "Give a TEXT, or --point"),
        ({"point": ((14, 0.5, 0.5),)}, "--point 14 0.5 0.5 .* 0 to 13"),
        ({"point": ((0, 0.5, 0.5),), "not_point": ((0, 120, float("nan")),)}, "--not-point 0 120 nan .* from 0 to 1"),
    ):
        with pytest.raises(InputError, match=message):
            nht_query(field.config, output_dir=tmp_path, **options)
    with pytest.raises(InputError, match="channels"):
        make_query(load(field.config), torch.ones(5))
    with pytest.raises(SystemExit) as stop:
        train(capture, tmp_path, method="nht-lseg")
    assert "nht features" in "".join([*capsys.readouterr(), str(stop.value)])


VIEWER_WITH_STAND_IN = """
import sys
from nerfstudio.scripts.viewer.run_viewer import entrypoint
from tests.semantics.stand_ins import stand_in_clip
with stand_in_clip(sys.argv.pop(1), int(sys.argv.pop(1))):
    entrypoint()
"""


def pink(page):
    red, green, blue = picture(page).transpose(2, 0, 1)
    return ((red > green + 70) & (blue > green + 15)).mean()


def test_queries_in_the_browser(field, tmp_path):
    arguments = "-c", VIEWER_WITH_STAND_IN, tmp_path / "hub", CHANNELS, "--load-config", field.config
    with viewer(tmp_path / "log", "python", *arguments) as (_, page):
        shown = changed_picture(page, np.zeros(3), "the first picture")
        assert pink(page) < 0.05
        row(page, "Query").locator("input").fill("floor")
        wait_for(lambda: pink(page) > 0.15, "the highlight", 40)
        for effect in ("isolate", "hide"):
            shown = picture(page)
            choose(page, "Match", effect)
            changed_picture(page, shown, effect)
        row(page, "Query").locator("input").fill("")
        choose(page, "Match", "highlight")
        wait_for(lambda: pink(page) < 0.05, "the query to go", 40)

        def click_on_the_floor(button, count):
            page.get_by_role("button", name=button).click()

            def is_counted():
                page.mouse.click(200, 540)
                return row(page, "Points").locator("input").input_value() == str(count)

            wait_for(is_counted, "the click", 40)

        click_on_the_floor("Pick a point", 1)
        wait_for(lambda: pink(page) > 0.05, "the picked object", 40)
        for part in ("match", "rest"):
            file = tmp_path / f"{part}.nht"
            row(page, "File").locator("input").fill(str(file))
            page.get_by_role("button", name=f"Save the {part}").click()
            wait_for(file.exists, "the file", 40)
        page.get_by_role("button", name="Save the match").click()
        wait_for(lambda: "not a new .nht file" in (tmp_path / "log").read_text().replace("\n", ""), "the refusal", 40)
        click_on_the_floor("Leave out a point", 2)
        wait_for(lambda: pink(page) < 0.05, "the object to go", 40)
        page.get_by_role("button", name="Undo the last point").click()
        wait_for(lambda: pink(page) > 0.05, "the object to come back", 40)
    assert 0 < len(load(tmp_path / "match.nht")) == len(load(field.config)) - len(load(tmp_path / "rest.nht"))
