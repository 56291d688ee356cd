"""Opening exported pages in Chromium, with WebGL2 held to what it promises."""

import io
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from urllib.parse import parse_qs

import numpy as np
import torch
from PIL import Image
from playwright.sync_api import sync_playwright
from scipy.spatial.transform import Rotation

from nht_nerfstudio import export
from nht_nerfstudio.render.cameras import camera_from
from nht_nerfstudio.scene.scene import viewpoints_of
from nht_nerfstudio.scene.viewpoints import pinhole
from tests.browser import BROWSER_FLAGS, chromium_path

BARE = "#camera=0&controls=0"
# The page draws at this share of the window's pixels a side, so that a window with room for the buttons is cheap.
FEW_PIXELS = "Object.defineProperty(window, 'devicePixelRatio', { value: 0.1 })"
_MINIMUM_LIMITS = Path(__file__).with_name("minimum_limits.js")


class Tab:
    """A tab that notes whatever goes wrong in it, and each request for more than the page itself."""

    def __init__(self, browser, folder, width, height, script=None, **options):
        self.folder = folder
        self.problems = []
        self.context = browser.new_context(viewport={"width": width, "height": height}, **options)
        self.context.add_init_script(path=_MINIMUM_LIMITS)
        if script is not None:
            self.context.add_init_script(script)
        self.context.route(lambda url: not url.startswith(("file:", "blob:")), lambda route: route.abort())
        self.page = self.context.new_page()
        self.page.on("pageerror", lambda error: self.problems.append(error.message))
        self.page.on("console", self._on_console)
        self.page.on("request", self._on_request)

    def show(self, scene, fragment=BARE, name="scene.html"):
        export(scene, self.folder / name)
        return self.open(self.folder / name, fragment)

    def open(self, path, fragment=BARE, state="ready"):
        if self.page.url != "about:blank":
            self.page.goto("about:blank")
        self.page.goto(path.as_uri() + fragment)
        return self.wait(state)

    def go_to(self, fragment):
        """Changes the fragment of the open page."""
        self.page.evaluate("hash => new Promise(done => { onhashchange = done; location.hash = hash; })", fragment)
        return self.wait()

    def wait(self, state="ready"):
        has_ended = "state => [state, 'error'].includes(document.body.dataset.state)"
        self.page.wait_for_function(has_ended, arg=state, polling=10, timeout=120_000)
        assert self.page.evaluate("document.body.dataset.state") == state, self.page.text_content("#failure")
        assert not self.problems
        return self

    def picture(self):
        """All that the window shows, as [H, W, 3]."""
        return pixels_of(io.BytesIO(self.page.screenshot()))

    def _on_console(self, message):
        if message.type == "error" or "GL_INVALID" in message.text or "WebGL: INVALID" in message.text:
            self.problems.append(message.text)

    def _on_request(self, request):
        if not (request.is_navigation_request() or request.url.startswith(("blob:", "data:"))):
            self.problems.append(f"asked for {request.url}")


@contextmanager
def chromium():
    path = chromium_path()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=BROWSER_FLAGS)
        yield browser
        browser.close()


def fragment(tab):
    return tab.wait().page.evaluate("location.hash")


class Seen:
    """The camera that the page's address names, once the page has come to rest."""

    def __init__(self, tab):
        (text,) = parse_qs(fragment(tab)[1:])["view"]
        numbers = np.array(text.split(","), float)
        self.position = numbers[:3]
        self.right, self.up, self.back = Rotation.from_quat(numbers[3:7]).as_matrix().T
        self.distance = numbers[7]
        self.pivot = self.position - self.distance * self.back


def drag(page, right, down, button="left"):
    page.mouse.move(200, 150)
    page.mouse.down(button=button)
    page.mouse.move(200 + right, 150 + down, steps=2)
    page.mouse.up(button=button)


def pixels_of(png):
    return torch.tensor(np.array(Image.open(png).convert("RGB"))) / 255


def embedded_camera(scene, index, width, height):
    """The camera that `#camera=index&controls=0` stands for in a window of that size."""
    optics, pose = viewpoints_of(scene)[index]
    return camera_from(pinhole(width, height, optics.intrinsics[1] * height / optics.height), pose)


def with_appearance(scene, **changes):
    return replace(scene, appearance=replace(scene.appearance, **changes))
