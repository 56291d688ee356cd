"""The display controls of nerfstudio's viewer."""

from types import SimpleNamespace

import pytest
import torch

from nht_nerfstudio import load
from nht_nerfstudio.render.cameras import view_from_camera
from nht_nerfstudio.scene.scene import draw
from nht_nerfstudio.viewer.controls import DisplayControls
from tests.samples import FOLDER


class PlainPanel:
    """A panel with no page. Its controls hold whatever a test puts in them."""

    def dropdown(self, label, options, **_):
        return SimpleNamespace(value=options[0], options=options)

    def slider(self, label, initial, **_):
        return SimpleNamespace(value=initial)

    checkbox = slider
    colour_picker = slider


@pytest.fixture(scope="module")
def scene():
    return load(FOLDER / "v1-gaussian.nht", device="cpu")


@pytest.fixture(scope="module")
def view(scene):
    return view_from_camera(scene.start_cameras()[0], torch.device("cpu"))


@pytest.fixture
def controls(scene):
    return DisplayControls(PlainPanel(), scene.appearance.latents)


def test_the_initial_values_change_nothing(controls, scene, view):
    torch.testing.assert_close(controls.draw_outputs(scene, view, None), draw(scene, view), atol=0, rtol=0)


def test_each_choice_gives_another_picture(controls, scene, view):
    controls.primitive_size.value = 0.5
    controls.own_background.value = True
    pictures = []
    for choice in controls.show.options:
        controls.show.value = choice
        picture = controls.draw_outputs(scene, view, None)["rgb"]
        assert not any(torch.equal(picture, earlier) for earlier in pictures)
        pictures.append(picture)
