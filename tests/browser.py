"""Driving a viewer in a real browser."""

import io
import shutil
import subprocess
import time
from contextlib import contextmanager
from urllib.parse import urlsplit

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright

from tests.runs import command, free_port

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
