"""Using the page: by mouse, keys and touch, and when the file or the browser lets it down."""

from dataclasses import replace

import numpy as np
import pytest

from nht_nerfstudio import export
from nht_nerfstudio.novel_views.extent import measure_extent
from nht_nerfstudio.novel_views.visit import round_trip
from tests.samples import psnr, sample
from tests.web.pages import FEW_PIXELS, Seen, drag, fragment, pixels_of


@pytest.fixture(scope="module")
def scene():
    return sample("sh")


@pytest.fixture(scope="module")
def file(scene, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "room.html"
    export(scene, path)
    return path


def test_mouse_and_keys_move_the_camera(new_tab, file, scene):
    tab = new_tab(480, 320, script=FEW_PIXELS).open(file, "#free=1")
    page = tab.page
    page.mouse.move(200, 150)
    page.mouse.wheel(0, -100)
    page.wait_for_function("location.hash.includes('view')")
    zoomed = Seen(tab)
    start = scene.viewpoints[0].pose.numpy()
    way = start[:, 3] - zoomed.position
    assert way / np.linalg.norm(way) == pytest.approx(start[:, 2], abs=1e-3)

    drag(page, 40, 0)
    orbited = Seen(tab)
    assert orbited.pivot == pytest.approx(zoomed.pivot, abs=1e-3)
    assert (orbited.position - zoomed.position) @ zoomed.right < -0.1 * zoomed.distance

    drag(page, 0, 30, "right")
    panned = Seen(tab)
    assert panned.back == pytest.approx(orbited.back, abs=1e-4)
    assert (panned.position - orbited.position) @ orbited.up > 0.03 * orbited.distance

    page.keyboard.press("m")
    page.keyboard.press("ArrowLeft")
    turned = Seen(tab)
    assert turned.position == pytest.approx(panned.position, abs=1e-4)
    assert turned.back @ panned.right > 0.02

    page.keyboard.press("w")
    step = Seen(tab).position - turned.position
    assert step @ turned.back < -0.01 * turned.distance
    assert step @ measure_extent(scene).up.numpy() == pytest.approx(0, abs=1e-3)


def test_a_double_click_puts_the_pivot_on_the_surface(new_tab, file, scene):
    tab = new_tab(480, 360, script=FEW_PIXELS, reduced_motion="reduce").open(file, "#camera=0&controls=0")
    tab.page.mouse.dblclick(105, 285)
    camera = scene.start_cameras()[0]
    ray = camera.generate_rays(0).directions[28, 10]
    point = camera.camera_to_worlds[0, :, 3] + scene.render(camera)["depth"][28, 10] * ray
    seen = Seen(tab)
    assert np.linalg.norm(seen.pivot - point.numpy()) < 0.04 * seen.distance


def test_few_pixels_while_moving_none_while_still_and_a_link_to_the_view(new_tab, file):
    tab = new_tab().open(file)
    before = tab.picture()
    tab.page.evaluate("pixelsOfDraws.length = 0")
    tab.page.keyboard.press("ArrowRight")
    tab.page.keyboard.press("3")
    link = fragment(tab)
    pixels = tab.page.evaluate("pixelsOfDraws.splice(0)")
    assert pixels[0] < 0.6 * 64 * 48
    assert pixels[-2] == 64 * 48
    sent = tab.picture()
    tab.page.wait_for_timeout(300)
    assert tab.page.evaluate("pixelsOfDraws") == []

    assert psnr(sent, before) < 25
    assert psnr(tab.open(file, link).picture(), sent) > 50
    for nonsense in ("camera=99&view=1,2,3&size=x&show=all", "camera=length&view=0,0,0,0,0,0,0,1,1"):
        assert tab.go_to(f"#{nonsense}&controls=0").picture().equal(before), nonsense


def test_the_buttons(new_tab, file, scene):
    tab = new_tab(480, 320, script=FEW_PIXELS, reduced_motion="reduce").open(file, "")
    page = tab.page
    tour = round_trip(measure_extent(scene))
    page.get_by_label("Previous camera").click()
    assert fragment(tab) == f"#camera={tour[-1]}"
    page.get_by_label("Reset the view").click()
    page.get_by_role("button", name="Display").click()
    page.get_by_role("button", name="Depth").click()
    page.get_by_label("Primitive size").fill("0.5")
    assert fragment(tab) == "#camera=0&show=depth&size=0.5"

    page.get_by_label("Play the tour").click()
    page.wait_for_function("parseInt(document.getElementById('stop').textContent) >= 3")
    with page.expect_download() as download:
        page.get_by_label("Save a picture").click()
    assert download.value.suggested_filename == "room.png"
    saved = pixels_of(download.value.path())
    assert saved.shape == (32, 48, 3)
    assert saved.std() > 0.05
    assert fragment(tab).startswith("#view=")

    page.get_by_label("Full screen").click()
    page.wait_for_function("document.fullscreenElement")


def test_a_phone(new_tab, file):
    tab = new_tab(320, 568, script=FEW_PIXELS, has_touch=True, is_mobile=True).open(file, "")
    page = tab.page
    touches = tab.context.new_cdp_session(page)

    def swipe(starts, ends):
        for kind, points in (("touchStart", starts), ("touchMove", ends), ("touchEnd", [])):
            fingers = [{"x": x, "y": y, "id": finger} for finger, (x, y) in enumerate(points)]
            touches.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
            page.evaluate("new Promise(requestAnimationFrame)")
        return Seen(tab)

    orbited = swipe([(100, 200)], [(140, 200)])
    pinched = swipe([(130, 200), (190, 200)], [(100, 200), (220, 200)])
    assert pinched.distance == pytest.approx(orbited.distance / 2, rel=0.03)

    page.get_by_role("button", name="Walk").tap()
    stick = page.locator("#stick").bounding_box()
    middle = stick["x"] + stick["width"] / 2
    walked = swipe([(middle, stick["y"] + 40)], [(middle, stick["y"] + 5)])
    assert (walked.position - pinched.position) @ pinched.back < 0

    page.get_by_role("button", name="Display").tap()
    controls = page.locator(".control:visible, button:visible")
    boxes = controls.evaluate_all("all => all.map(one => one.getBoundingClientRect().toJSON())")
    assert len(boxes) > 15
    assert all(0 <= box["left"] < box["right"] <= 320 and 0 <= box["top"] < box["bottom"] <= 568 for box in boxes)


def test_a_lost_context_is_said_and_recovered_from(new_tab, file):
    tab = new_tab().open(file)
    before = tab.picture()
    page = tab.page
    page.evaluate("window.loser = canvas.getContext('webgl2').getExtension('WEBGL_lose_context'); loser.loseContext()")
    tab.wait("error")
    assert "graphics card" in page.inner_text("#failure")
    page.evaluate("loser.restoreContext()")
    page.wait_for_function("document.body.dataset.state != 'error'")
    assert tab.wait().picture().equal(before)


@pytest.mark.parametrize(
    ("script", "sentence"),
    [
        ("HTMLCanvasElement.prototype.getContext = () => null", "needs WebGL2"),
        ("WebGL2RenderingContext.prototype.getExtension = () => null", "needs half-float"),
        ("delete window.DecompressionStream", "too old"),
    ],
)
def test_a_browser_that_lacks_something_gets_a_sentence(new_tab, file, script, sentence):
    tab = new_tab(320, 240, script=script).open(file, state="error")
    assert sentence in tab.page.inner_text("body")


def test_a_damaged_file_is_refused(new_tab, file, tmp_path):
    whole = file.read_bytes()
    tab = new_tab(320, 240)
    description = whole.index(b'class="part"') + 200
    chunk = len(whole) - 500
    flipped = [whole[:at] + (b"B" if whole[at] == ord("A") else b"A") + whole[at + 1 :] for at in (description, chunk)]
    for damaged in (*flipped, whole[:chunk], whole[: whole.rindex(b"<script")], whole[: description - 9000]):
        (tmp_path / "damaged.html").write_bytes(damaged)
        assert "damaged or cut off" in tab.open(tmp_path / "damaged.html", state="error").page.inner_text("body")


def test_a_name_stays_text(new_tab, scene):
    name = 'Zoë\'s <b>"fox" &amp; $script <!-- 100% #1'
    one_camera = replace(scene, viewpoints=scene.viewpoints[:1])
    page = new_tab(480, 320, script=FEW_PIXELS).show(one_camera, "", f"{name}.html").page
    assert page.title() == page.text_content("h1") == name
    assert page.get_attribute("canvas", "aria-label").startswith(name)
    assert page.get_by_label("Play the tour").is_disabled()
