"""The viewer, in a real browser."""

import math
import signal
import sys

import numpy as np
import pytest
import torch
import tyro
import yaml
from nerfstudio.configs.base_config import ViewerConfig
from nerfstudio.utils.eval_utils import eval_setup
from nerfstudio.viewer.utils import parse_object
from nerfstudio.viewer.viewer_elements import ViewerElement
from nerfstudio.viewer_legacy.server.viewer_utils import IOChangeException, SetTrace

from nht_nerfstudio import load
from nht_nerfstudio.novel_views.extent import fitting_focal
from nht_nerfstudio.plugin.query_controls import QueryFolder
from nht_nerfstudio.plugin.viewer_controls import DisplayFolder
from nht_nerfstudio.scene.scene import draw
from nht_nerfstudio.scene.viewpoints import Viewpoint, pinhole, views_of
from tests.browser import PICTURE, changed_picture, choose, drag, picture, row, viewer, wait_for
from tests.runs import SMALL, assert_same_weights, checkpoint, ns_export, train, train_flags

PANEL_WIDTH = 320
TITLE_HEIGHT = 51


def shows_first_start_camera(page, scene):
    """That camera's photo, which its frustum would put in front of the render, does not pass for the render."""
    optics, pose = scene.viewpoints[0]
    window = page.viewport_size
    width = window["width"] - PANEL_WIDTH
    height = window["height"] - TITLE_HEIGHT
    top = PICTURE["y"] - TITLE_HEIGHT
    shown = picture(page)
    # The field of view is fitted when the page connects, which may be before the panel has taken its share.
    for width_then in (window["width"], width):
        focal = fitting_focal(optics, width_then, height)
        viewpoint = Viewpoint(pinhole(width, height, focal), pose)
        (view,) = views_of([viewpoint], math.inf, scene.decoder.device)
        expected = 255 * draw(scene, view)["rgb"][top : top + PICTURE["height"], : PICTURE["width"]].cpu().numpy()
        # The page's scaled JPEG of the render differs by about 9, and the photo or another view by 40 or more.
        if np.abs(shown - expected).mean() < 18:
            return True
    return False


def test_ns_viewer(run, tmp_path):
    with viewer(tmp_path / "log", "ns-viewer", "--load-config", run, hide_frusta=False) as (_, page):
        scene = load(run)
        wait_for(lambda: shows_first_start_camera(page, scene), "the opening view", 40)
        page.get_by_text("Hide Train Cams").click()
        shown = picture(page)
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

        page.get_by_role("tab", name="Export").click()
        row(page, "Use Crop").locator("input").click()
        page.get_by_role("button", name="Generate Command").first.click()
        _, *words = page.get_by_text("ns-export gaussian-splat").inner_text().split()
        assert not page.get_by_text("only supported").count()
    exporter = tyro.cli(ns_export().Commands, args=words)
    assert (exporter.load_config, exporter.obb_scale) == (run, (1, 1, 1))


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
    camera = pipeline.datamanager.eval_dataset.cameras[0]
    controls = pipeline.model.NHT.controls
    controls.primitive_size.value = 0.1
    controls.own_background.value = True
    controls.background.value = (255, 0, 255)
    outputs = pipeline.model.get_outputs_for_camera(camera)
    empty = outputs["accumulation"][..., 0] == 0
    assert 0.2 < empty.float().mean() < 1
    assert torch.allclose(outputs["rgb"][empty].cpu(), torch.tensor([1.0, 0, 1]), atol=1e-6)


def test_the_viewer_finds_the_controls_in_their_order():
    def labels(folder):
        return [element.name for _, element in parse_object(folder, ViewerElement, "")]

    assert labels(DisplayFolder(latents=8)) == ["Show", "Latent", "Primitive size", "Own background", "Background"]
    picking = ["Pick a point", "Leave out a point", "Undo the last point", "Points"]
    saving = ["File", "Save the match", "Save the rest"]
    assert labels(QueryFolder(None, None)) == ["Query", *picking, "Threshold", "Match", *saving, "Labels", "Message"]


@pytest.mark.parametrize(("flags", "host"), [([], "127.0.0.1"), (["--viewer.websocket-host=0.0.0.0"], "0.0.0.0")])
def test_ns_viewer_opens_up_only_when_asked(run, monkeypatch, flags, host):
    monkeypatch.setattr(sys, "argv", ["ns-viewer", *flags])
    config = yaml.load(run.read_text(), yaml.Loader)
    config.viewer = ViewerConfig()
    assert config.viewer.websocket_host == host
