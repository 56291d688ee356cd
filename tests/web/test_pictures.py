"""What the page draws, against what the scene draws."""

from dataclasses import replace

import pytest
import torch

from nht_nerfstudio import load
from nht_nerfstudio.formats.chunks import CHUNK_SIZE
from nht_nerfstudio.formats.quantised import finely_quantised
from nht_nerfstudio.primitives import KINDS
from nht_nerfstudio.reduction.sizing import in_neighbourly_order
from nht_nerfstudio.render.cameras import view_from_camera
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.decoder import initial_weights
from nht_nerfstudio.scene.diagnostics import draw_harmonics, draw_primitives, shrunk
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.scene.viewpoints import Viewpoint, pinhole
from nht_nerfstudio.web.page import Page
from tests.samples import psnr, sample
from tests.scenes import random_pose, random_primitives
from tests.web.pages import BARE, embedded_camera, with_appearance

# 8 bits alone allow 59 dB.
MIN_PSNR = 46


def assert_shows(tab, scene, index=0):
    picture = tab.picture()
    height, width, _ = picture.shape
    expected = scene.render(embedded_camera(scene, index, width, height))["rgb"]
    assert expected.std((0, 1)).max() > 0.04, "A picture this flat would prove nothing."
    assert psnr(picture, expected) > MIN_PSNR


def view_of(scene):
    return view_from_camera(embedded_camera(scene, 0, 64, 48), torch.device("cpu"))


def cloud(appearance, background=None, **options):
    """A random scene. Its first camera is outside it, and its second is a wide one in its middle."""
    pose = random_pose()
    kind = appearance.primitive
    primitives = random_primitives(pose, features=appearance.num_features, kind=kind, **{"count": 150, **options})
    inside = torch.cat([random_pose(1)[:, :3], primitives.centres.median(0).values[:, None]], dim=1)
    viewpoints = Viewpoint(pinhole(80, 60, 70.0), pose), Viewpoint(pinhole(80, 60, 25.0), inside)
    decoder = 2 * initial_weights(appearance, torch.Generator().manual_seed(0))
    return Scene(primitives, decoder, appearance, background, viewpoints=viewpoints)


# A new kind of primitive needs a shader, so it is tested as soon as it is in the table.
@pytest.mark.parametrize("name", [*KINDS, "sh", "cos", "relu"])
def test_stored_scenes(new_tab, name):
    scene = sample(name)
    assert_shows(new_tab().show(scene), scene)


@pytest.mark.parametrize(
    ("settings", "background"),
    [
        ({"num_features": 64, "decoder_width": 128, "decoder_layers": 3}, None),
        ({"num_features": 80, "decoder_width": 64, "decoder_layers": 2, "min_weight": 0.01}, (1.0, 1.0, 1.0)),
        ({"primitive": "surfel", "num_features": 36, "view_encoding": "centre-ray"}, (0.0, 0.5, 1.0)),
        ({"primitive": "triangle", "num_features": 255, "decoder_layers": 1}, None),
    ],
    ids=["big", "semantic", "surfels", "most-latents"],
)
def test_sizes_and_backgrounds_from_outside_and_inside(new_tab, settings, background):
    scene = cloud(Appearance(**{"decoder_width": 16, "decoder_layers": 2, **settings}), background)
    tab = new_tab().show(scene)
    assert_shows(tab, scene)
    assert_shows(tab.go_to("#camera=1&controls=0"), scene, 1)


@pytest.mark.parametrize("kind", KINDS)
def test_the_pixel_filter(new_tab, kind):
    scene = with_appearance(sample(kind), pixel_filter=1.0)
    camera = embedded_camera(scene, 0, 64, 48)
    picture = new_tab().show(scene).picture()
    filtered = psnr(picture, scene.render(camera)["rgb"])
    assert filtered > 40
    assert filtered > psnr(picture, with_appearance(scene, pixel_filter=0.0).render(camera)["rgb"]) + 3


def test_the_filter_leaves_the_photos_own_pixels_alone(new_tab):
    scene = with_appearance(sample(), pixel_filter=2.0, filter_beyond_photos=True)
    optics = scene.viewpoints[0].optics
    for width, height in ((optics.width, optics.height), (optics.width // 2, optics.height // 2)):
        picture = new_tab(width, height).show(scene).picture()
        camera = embedded_camera(scene, 0, width, height)
        whole_filter = with_appearance(scene, filter_beyond_photos=False)
        assert psnr(picture, scene.render(camera)["rgb"]) > psnr(picture, whole_filter.render(camera)["rgb"]) + 3


def write_levels(path, scene, *levels):
    """Writes a page with just these primitives, in their order, and with no training."""
    with path.open("wb") as file:
        Page(scene, "levels").write(file, scene, levels)
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_coarse_steps_are_read_as_python_reads_them(new_tab, tmp_path, kind):
    scene = sample(kind)
    fine = finely_quantised(scene.primitives, scene.appearance)
    shifts = torch.randint(-4, 7, fine.levels.shape, generator=torch.Generator().manual_seed(0))
    coarse = fine.with_levels((fine.levels + shifts).float())
    tab = new_tab().open(write_levels(tmp_path / "a.html", scene, coarse))
    assert_shows(tab, replace(scene, primitives=coarse.primitives()))
    assert psnr(tab.picture(), scene.render(embedded_camera(scene, 0, 64, 48))["rgb"]) < 40


# The page is held up before the last chunk, as a slow network would, until `release` is called.
HOLD_LAST_CHUNK = """{
  const post = Worker.prototype.postMessage;
  const released = new Promise((resolve) => { window.release = resolve; });
  Worker.prototype.postMessage = function (message, transfer) {
    window.sortedLevel = message.request.level ?? window.sortedLevel;
    const send = () => post.call(this, message, transfer);
    message.request.index === 1 ? released.then(send) : send();
  };
}"""
# Every frame seems to take a tenth of a second longer than it does.
SLOW_FRAMES = """{
  const [now, fence] = [performance.now.bind(performance), WebGL2RenderingContext.prototype.deleteSync];
  let lag = 0;
  performance.now = () => now() + lag;
  WebGL2RenderingContext.prototype.deleteSync = function (sync) { lag += 100; fence.call(this, sync); };
}"""


def test_a_preview_shows_first_and_again_while_a_slow_device_moves(new_tab, tmp_path):
    scene = sample()
    preview = scene.keep(range(0, len(scene), 4))
    levels = (finely_quantised(one.primitives, scene.appearance) for one in (preview, scene))
    tab = new_tab(script=HOLD_LAST_CHUNK + SLOW_FRAMES)
    tab.open(write_levels(tmp_path / "a.html", scene, *levels), state="drawing")
    assert_shows(tab, replace(scene, primitives=preview.primitives))
    tab.page.evaluate("release()")
    assert_shows(tab.wait(), scene)

    tab.page.keyboard.down("ArrowLeft")
    tab.page.wait_for_function("sortedLevel === 0")
    tab.page.keyboard.up("ArrowLeft")
    assert tab.wait().page.evaluate("sortedLevel") == 1


def test_the_authors_culling_rule(new_tab):
    scene = cloud(Appearance(decoder_width=16, decoder_layers=2, cull_by_centre=True), None)
    assert_shows(new_tab().show(scene).go_to("#camera=1&controls=0"), scene, 1)
    inside = scene.start_cameras()[1]
    assert psnr(scene.render(inside)["rgb"], with_appearance(scene, cull_by_centre=False).render(inside)["rgb"]) < 35


def test_slabs_follow_the_rule_of_min_weight(new_tab):
    scene = with_appearance(sample("sh"), min_weight=0.05)
    camera = embedded_camera(scene, 0, 64, 48)
    picture = new_tab().show(scene).picture()
    with_rule = psnr(picture, scene.render(camera)["rgb"])
    without_rule = psnr(picture, with_appearance(scene, min_weight=0.0).render(camera)["rgb"])
    assert with_rule > without_rule + 10


def test_needles_sheets_and_faults(new_tab):
    scene = cloud(Appearance(num_features=12, feature_encoding="identity", decoder_width=16, decoder_layers=2))
    primitives = scene.primitives
    primitives.scales[:50, 0] = -16
    primitives.scales[50:70] += torch.tensor([3.0, -1.0, -1.0])
    primitives.quats[70] = 0
    primitives.means[71] = torch.nan
    primitives.features[72] = 1e6
    primitives.opacities[73:75] = torch.tensor([1e4, -1e4])
    primitives.means[75] = 1e12
    tab = new_tab().show(scene)
    assert_shows(tab, scene)
    assert_shows(tab.go_to("#camera=1&controls=0"), scene, 1)


def test_many_chunks_and_layers_of_records(new_tab, tmp_path):
    """At 256 features a layer of the records' texture holds 7 chunks. Few primitives are opaque, to save time."""
    appearance = Appearance(num_features=256, feature_encoding="identity", decoder_width=16, decoder_layers=1)
    scene = cloud(appearance, count=120)
    rows = torch.arange(7 * CHUNK_SIZE + 500)
    primitives = scene.primitives.rows(rows // 960)
    is_spare = rows % 960 != 900
    primitives.opacities[is_spare] = -20
    primitives.features[is_spare] = 0
    scene = replace(scene, primitives=primitives)
    page = write_levels(tmp_path / "a.html", scene, finely_quantised(primitives, appearance))
    picture = new_tab().open(page, BARE + "&show=primitives").picture()
    assert psnr(picture, draw_primitives(scene, view_of(scene))) > MIN_PSNR


def test_an_edited_scene_from_the_command(new_tab, nht, tmp_path):
    edits = "--coordinates scene --crop -1 -1 -1 1 1 1 --scale 300 --rotate 70 0 30 --move 900 0 0 --background 1 1 0"
    nht(f"export a.nht b.html {edits}")
    nht(f"export a.nht b.nht {edits}")
    scene = load("b.nht")
    assert 0 < len(scene) < len(sample())
    assert_shows(new_tab().open(tmp_path / "b.html", "#camera=3&controls=0"), scene, 3)


def test_an_empty_scene_shows_its_background(new_tab):
    scene = replace(sample("sh").keep([]), background=(0.2, 0.4, 0.6), viewpoints=())
    assert (new_tab().show(scene).picture() - torch.tensor(scene.background)).abs().max() < 0.003


def test_windows_of_several_tiles_and_past_the_largest_texture(new_tab):
    scene = cloud(Appearance(num_features=12, decoder_width=16, decoder_layers=1), (1.0, 0.0, 0.0), count=12)
    tab = new_tab(530, 270).show(scene)
    assert_shows(tab, scene)
    tab.page.set_viewport_size({"width": 2560, "height": 10})
    tab.page.wait_for_selector("canvas[width='2048'][height='8']")
    tab.wait()


def test_the_views_of_the_other_viewers(new_tab):
    scene = in_neighbourly_order(sample())  # A primitive's false colour follows its place in the page.
    view = view_of(scene)
    tab = new_tab().show(scene, BARE + "&show=textures&latent=4")
    assert psnr(tab.picture(), draw_harmonics(scene, view, 4)) > MIN_PSNR
    tab.go_to(BARE + "&show=primitives&size=0.4")
    assert psnr(tab.picture(), draw_primitives(shrunk(scene, 0.4), view)) > MIN_PSNR

    outputs = scene.render(embedded_camera(scene, 0, 64, 48))
    assert psnr(tab.go_to(BARE + "&show=normals").picture(), outputs["normals"] / 2 + 0.5) > 40
    grey = outputs["accumulation"] / (1 + (outputs["depth"] / outputs["depth"].median()).square())
    assert psnr(tab.go_to(BARE + "&show=depth").picture(), grey) > 35
