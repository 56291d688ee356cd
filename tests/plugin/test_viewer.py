"""The viewer, in a real browser."""

import io
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from urllib.parse import urlsplit

import numpy as np
import pytest
import torch
import yaml
from nerfstudio.configs.base_config import ViewerConfig
from nerfstudio.utils.eval_utils import eval_setup
from nerfstudio.viewer_legacy.server.viewer_utils import IOChangeException, SetTrace
from PIL import Image
from playwright.sync_api import sync_playwright

from tests.runs import SMALL, assert_same_weights, checkpoint, command, free_port, train, train_flags

BROWSER_FLAGS = [
    "--use-angle=swiftshader",
    "--enable-unsafe-swiftshader",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
PICTURE = {"x": 0, "y": 60, "width": 420, "height": 500}  # Clear of the title bar and the panel.


def wait_for(condition, what, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting for {what}"
        time.sleep(0.1)
    return result


@contextmanager
def viewer(log, name, *arguments):
    """Starts the command, and yields its process and a page that shows its viewer."""
    browser_path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser_path is None:
        pytest.skip("needs Chromium on PATH")
    port = free_port()
    with log.open("w") as file:
        line = command(name, *arguments, "--viewer.websocket-port", port)
        process = subprocess.Popen(line, stdin=subprocess.DEVNULL, stdout=file, stderr=file)
    try:
        wait_for(lambda: process.poll() is not None or f":{port}" in log.read_text(), "the server")
        assert f"http://127.0.0.1:{port}" in log.read_text(), log.read_text()
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=browser_path, args=BROWSER_FLAGS)
            page = browser.new_page(viewport={"width": 800, "height": 600})
            page.route(lambda url: urlsplit(url).hostname != "127.0.0.1", lambda route: route.abort())
            page.goto(f"http://127.0.0.1:{port}")
            page.get_by_text("Hide Train Cams").click()
            yield process, page
            browser.close()
        assert "Traceback" not in log.read_text(), log.read_text()
    finally:
        process.kill()
        process.wait()


def picture(page):
    return np.asarray(Image.open(io.BytesIO(page.screenshot(clip=PICTURE))).convert("RGB")).astype(float)


def changed_picture(page, before, what):
    def look():
        now = picture(page)
        return [now] if np.abs(now - before).mean() > 12 and now.std(axis=(0, 1)).min() > 5 else None

    return wait_for(look, what, 40)[0]


def row(page, label):
    return page.locator(f"xpath=//label[text()='{label}']/ancestor::div[contains(@class, 'Flex')][1]")


def choose(page, label, option):
    row(page, label).locator("input:visible").click()
    page.get_by_role("option", name=option, exact=True).click()


def drag(page):
    page.mouse.move(100, 300)
    page.mouse.down()
    page.mouse.move(260, 260, steps=2)
    page.mouse.up()


def test_ns_viewer(run, tmp_path):
    with viewer(tmp_path / "log", "ns-viewer", "--load-config", run) as (_, page):
        shown = changed_picture(page, np.zeros(3), "the first picture")
        drag(page)
        shown = changed_picture(page, shown, "the camera to move")
        for label, option in [
            ("Show", "primitives"),
            ("Show", "harmonic textures"),
            ("Output type", "normals"),
            ("Output type", "depth"),
        ]:
            choose(page, label, option)
            shown = changed_picture(page, shown, option)


def test_watching_does_not_change_the_training(capture, tmp_path):
    flags = train_flags(capture, tmp_path / "watched", *SMALL, "--start-paused", True, steps=150, vis="viewer")
    with viewer(tmp_path / "log", "ns-train", "nht-lite", *flags, "--machine.device-type", "cpu") as (process, page):
        shown = changed_picture(page, np.zeros(3), "the first picture")
        page.get_by_text("Resume Training").click()
        drag(page)
        changed_picture(page, shown, "the scene to change")
        choose(page, "Show", "primitives")
        wait_for(lambda: "The viewer stays open" in (tmp_path / "log").read_text(), "the end of the run")
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0
    unwatched = train(capture, tmp_path / "unwatched", "--machine.device-type", "cpu", steps=150)
    assert_same_weights(checkpoint(next((tmp_path / "watched").rglob("config.yml"))).scene, checkpoint(unwatched).scene)


def test_a_render_can_be_cancelled_at_any_line(run):
    """The viewer does that by raising from a trace function."""
    pipeline = eval_setup(run)[1]
    camera = pipeline.datamanager.eval_dataset.cameras[0]
    expected = pipeline.model.get_outputs_for_camera(camera)["rgb"]
    for cancelled in range(10_000):
        lines = iter(range(cancelled))

        def trace(frame, event, _, lines=lines):
            if event == "line" and "nht_nerfstudio" in frame.f_code.co_filename and next(lines, None) is None:
                raise IOChangeException
            return sys.gettrace()

        try:
            with torch.no_grad(), SetTrace(trace):
                image = pipeline.model.get_outputs_for_camera(camera)["rgb"]
            break
        except IOChangeException:
            continue
    assert cancelled > 50 and torch.equal(image, expected)


def test_own_background_and_primitive_size(run):
    pipeline = eval_setup(run)[1]
    controls, camera = pipeline.model.NHT, pipeline.datamanager.eval_dataset.cameras[0]
    controls.scale.value, controls.tint.value, controls.tint_colour.value = 0.1, True, (255, 0, 255)
    outputs = pipeline.model.get_outputs_for_camera(camera)
    empty = outputs["accumulation"][..., 0] == 0
    assert 0.2 < empty.float().mean() < 1
    assert torch.allclose(outputs["rgb"][empty].cpu(), torch.tensor([1.0, 0, 1]), atol=1e-6)


@pytest.mark.parametrize(("flags", "host"), [([], "127.0.0.1"), (["--viewer.websocket-host=0.0.0.0"], "0.0.0.0")])
def test_ns_viewer_opens_up_only_when_asked(run, monkeypatch, flags, host):
    monkeypatch.setattr(sys, "argv", ["ns-viewer", *flags])
    config = yaml.load(run.read_text(), yaml.Loader)
    config.viewer = ViewerConfig()
    assert config.viewer.websocket_host == host
