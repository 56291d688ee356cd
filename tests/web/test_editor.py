"""Each job of the editor in Chromium: with a mouse, and with a finger at a phone's size."""

import re

import pytest
import torch

from nht_nerfstudio import load
from tests.editor.serving import served
from tests.editor.stage import CENTRE, RADIUS, STAGE
from tests.web.pages import FEW_PIXELS

LABEL = "<b>Zoë</b> & </script>"


class Editor:
    def __init__(self, browser, server, is_phone):
        self.server = server
        self.size = (360, 740) if is_phone else (1000, 440)
        viewport = dict(zip(("width", "height"), self.size, strict=True))
        self.context = browser.new_context(
            viewport=viewport, has_touch=is_phone, is_mobile=is_phone, reduced_motion="reduce"
        )
        self.context.add_init_script(FEW_PIXELS)
        self.page = self.context.new_page()
        self.problems = []
        self.page.on("pageerror", lambda error: self.problems.append(error.message))
        self.page.on("request", self._on_request)
        self.touches = self.context.new_cdp_session(self.page) if is_phone else None
        self.page.goto(server.url)
        self.wait()

    @property
    def scene(self):
        return self.server.session.scene

    def wait(self):
        self.page.wait_for_selector("[data-state=ready] #editor[aria-busy=false]", timeout=90_000)
        return self.page.inner_text("#editor-status")

    def press(self, *names):
        for name in names:
            button = self.page.get_by_role("button", name=name, exact=True)
            button.tap() if self.touches else button.click()
            status = self.wait()
        return status

    def stroke(self, *points):
        """The points are pixels from the window's middle, in which the ball is."""
        first, *others = [(self.size[0] / 2 + x, self.size[1] / 2 + y) for x, y in points]
        if self.touches:
            for kind, fingers in [("Start", [first]), *(("Move", [one]) for one in others), ("End", [])]:
                touches = [{"x": x, "y": y} for x, y in fingers]
                self.touches.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": touches})
                self.page.wait_for_timeout(120)  # After a fling, Chromium would swallow the next tap.
        else:
            self.page.mouse.move(*first)
            self.page.mouse.down()
            for point in others:
                self.page.mouse.move(*point)
            self.page.mouse.up()
        return self.wait()

    def _on_request(self, request):
        if not request.url.startswith((self.server.url, "blob:", "data:")):
            self.problems.append(request.url)


@pytest.fixture(params=["mouse", "phone"])
def editor(request, browser, tmp_path):
    with served(tmp_path) as server:
        opened = Editor(browser, server, request.param == "phone")
        yield opened
        opened.context.close()
        assert not opened.problems


def count(status):
    return int(re.match(r"[\d,]+", status)[0].replace(",", ""))


def test_selecting_and_cutting(editor):
    editor.press("Select", "Lasso")
    lassoed = count(editor.stroke((-30, 0), (30, 0), (30, 60), (-30, 60)))
    editor.press("Brush", "Subtract")
    assert 0 < count(editor.stroke((0, 20), (0, 50))) < lassoed

    boxed = count(editor.press("New", "Box"))
    x, y = map(float, re.findall(r"M([-\d.]+) ([-\d.]+)", editor.page.get_attribute(".handles", "d"))[4])
    bottom = x - editor.size[0] / 2, y - editor.size[1] / 2
    assert count(editor.stroke(bottom, (bottom[0], bottom[1] - 50))) < boxed

    editor.press("Object")
    assert 450 < count(editor.stroke((0, 20))) < 600
    editor.press("Delete")
    assert (editor.scene.primitives.means[:, 2] > 0.01).sum() < 5
    assert editor.page.text_content("#subtitle") == f"{len(editor.scene):,} Gaussians"

    editor.page.reload()
    editor.wait()
    assert count(editor.press("Undo")) == len(STAGE) > count(editor.press("Redo")) - 400
    editor.press("Undo", "Clean up")
    assert editor.press("Remove floaters") == "No floaters were found."
    editor.press("Keep the subject alone")
    assert (editor.scene.primitives.means - CENTRE).norm(dim=1).max() < 1.5 * RADIUS


def test_levelling_scaling_presenting_and_publishing(editor, tmp_path, new_tab):
    page = editor.page
    editor.press("Level, scale", "Pick the floor")
    for point in [(-150, 60), (150, 60), (-110, 140)]:
        editor.stroke(point)
    assert editor.scene.presentation.up[2] > 0.999

    editor.press("Pick a length")
    for point in [(-30, 20), (30, 20)]:
        editor.stroke(point)
    page.get_by_label("Its true length").fill("12")
    page.get_by_label("Unit").select_option("cm")
    editor.press("Set the scale")
    assert page.text_content(".tag.length") == "12 cm"

    editor.press("Present")
    page.get_by_label("A label's text").fill(LABEL)
    editor.press("Pin it")
    editor.stroke((0, 60))
    position = torch.tensor(editor.scene.presentation.labels[0].position)
    assert float((position - CENTRE).norm()) == pytest.approx(RADIUS, abs=0.03)
    editor.press("Add it to the tour", "Next camera")
    editor.stroke((100, 130), (140, 130))
    editor.press("Add it to the tour", "Open at this view")
    page.get_by_label("Background").fill("#0000ff")
    editor.wait()

    editor.press("Save", "Write it")
    page.get_by_label("Kind of file").select_option("html")
    assert "ball-edited.html" in editor.press("Write it")
    saved = load(tmp_path / "ball-edited.nht")
    assert saved.background == (0, 0, 1) and len(saved.presentation.stops) == 2

    published = new_tab(480, 320, script=FEW_PIXELS).open(tmp_path / "ball-edited.html", "").page
    assert published.text_content(".tag.label") == LABEL and published.text_content("#stop").endswith("/ 2")
    assert published.locator("#editor").count() == 0
    published.get_by_label("Measure").click()
    published.mouse.click(230, 160)
    published.mouse.click(250, 160)
    assert re.fullmatch(r"[\d.]+ cm", published.text_content(".tag.length"))
