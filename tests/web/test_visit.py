"""Where a visitor can go, and a page inside another."""

import math
from dataclasses import replace

import pytest

from nht_nerfstudio import export
from nht_nerfstudio.scene.viewpoints import pinhole
from tests.editor.stage import BALL, STAGE, ring_poses, scene_of
from tests.novel_views.places import FIELD, ROOM
from tests.web.pages import FEW_PIXELS, Seen, drag, fragment


def scroll(tab, times, pixels=-400):
    tab.page.mouse.move(200, 150)
    for _ in range(times):
        tab.page.mouse.wheel(0, pixels)
    tab.page.wait_for_function("location.hash.includes('view')")
    return Seen(tab)


def test_a_room_is_walked_in_and_its_walls_hold_unless_that_is_switched_off(new_tab):
    tab = new_tab(480, 320, script=FEW_PIXELS).show(ROOM, "")
    drag(tab.page, 150, 0)
    turned = Seen(tab)
    assert turned.position == pytest.approx([0, 1.2, 0], abs=1e-3)
    slid = scroll(tab, 4)
    assert 1.5 < slid.position[1] < 1.95 and abs(slid.position[0]) > 0.5
    tab.page.keyboard.press("g")
    assert scroll(tab, 4).position[1] > 2.2


def test_the_camera_is_drawn_back_from_a_side_that_was_not_filmed(new_tab):
    tab = new_tab(480, 320, script=FEW_PIXELS).show(scene_of(STAGE.primitives, ring_poses(4, arc=1)), "")
    drag(tab.page, 250, 0)
    seen = Seen(tab)
    angle = math.degrees(math.acos(seen.back @ STAGE.viewpoints[0].pose[:, 2].numpy()))
    assert 25 < angle < 33


def test_a_drag_flies_over_a_survey(new_tab):
    tab = new_tab(480, 320, script=FEW_PIXELS).show(FIELD, "")
    drag(tab.page, -60, 60)
    x, y, z = Seen(tab).position
    assert x < -3.1 and y < -3.1 and z == pytest.approx(2, abs=0.01)


def test_a_portrait_capture_shows_its_whole_subject_in_a_wide_window(new_tab):
    scene = scene_of(BALL, ring_poses())
    portrait = tuple(one._replace(optics=pinhole(45, 80, 100.0)) for one in scene.viewpoints)
    tab = new_tab(200, 40, script="addEventListener('load', () => document.body.classList.add('bare'))")
    red = tab.show(replace(scene, viewpoints=portrait), "").picture()[..., 0] > 0.5
    assert red[5:-5].any() and not red[0].any() and not red[-1].any()


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "ball.html"
    export(STAGE, path)
    return path


def test_reset_returns_to_the_addresss_camera_on_any_keyboard(new_tab, file):
    tab = new_tab(480, 320, script=FEW_PIXELS, reduced_motion="reduce").open(file, "#camera=3")
    drag(tab.page, 30, 0)
    assert fragment(tab).startswith("#view")
    for key, code in (("к", "KeyR"), ("é", "Digit2"), ("'", "Digit4")):
        tab.page.evaluate("event => dispatchEvent(new KeyboardEvent('keydown', event))", {"key": key, "code": code})
    assert fragment(tab) == "#camera=3&show=depth"


def test_pausing_the_tour_skips_no_camera_and_the_panel_hides_nothing(new_tab, file):
    page = new_tab(360, 640, script=FEW_PIXELS, has_touch=True, is_mobile=True).open(file, "").page
    page.evaluate("for (let press = 0; press < 7; press++) tour.click()")
    assert page.evaluate("tour.click(), document.getElementById('stop').textContent") == "1 / 10"
    page.get_by_role("button", name="Walk").tap()
    page.get_by_role("button", name="Display").tap()
    panel, *others = (page.locator(name).bounding_box() for name in ("#display-panel", "#note", "#stick"))
    assert all(box["y"] + box["height"] <= panel["y"] for box in others)


def framed(tab, file, address, attributes=""):
    host = file.with_name("host.html")
    host.write_text(
        f'<body style="margin:0;height:3000px"><iframe src="{file.name}{address}" width=400 height=300 {attributes}>'
    )
    tab.page.goto(host.as_uri())
    frame = tab.page.frames[1]
    frame.wait_for_selector("[data-state=ready]", state="attached")
    return frame


def test_an_embedded_page_lets_its_host_scroll_and_has_a_way_back(new_tab, file):
    tab = new_tab(480, 320, script=FEW_PIXELS, has_touch=True, reduced_motion="reduce")
    frame = framed(tab, file, "#camera=2&controls=0")
    tab.page.mouse.move(200, 150)
    tab.page.mouse.wheel(0, 20)
    tab.page.wait_for_function("scrollY > 0")
    assert frame.locator("#back").is_hidden()

    touches = tab.context.new_cdp_session(tab.page)
    for kind, points in (("touchStart", [100]), ("touchMove", [130]), ("touchMove", [160]), ("touchEnd", [])):
        touches.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": 100} for x in points]})
    frame.wait_for_function("location.hash.startsWith('#view')")
    frame.get_by_role("button", name="Reset", exact=True).tap()
    frame.wait_for_function("location.hash == '#camera=2&controls=0'")


def test_a_sandbox_gets_the_link_and_the_picture_to_take_by_hand(new_tab, file):
    tab = new_tab(480, 320, script=FEW_PIXELS)
    frame = framed(tab, file, "#camera=2", 'sandbox="allow-scripts"')
    frame.get_by_label("Copy a link").click()
    frame.get_by_label("The link").wait_for()
    assert frame.get_by_label("The link").input_value().endswith("ball.html#camera=2")
    frame.get_by_label("Save a picture").click()
    frame.get_by_alt_text("This view").wait_for()
    assert "saved" not in frame.text_content("#note")
    tab.problems[:] = [text for text in tab.problems if not ("sandbox" in text or "policy" in text)]
