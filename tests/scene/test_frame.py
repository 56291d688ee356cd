from dataclasses import replace
from functools import partial

import torch

from nht_nerfstudio.scene import decoder
from nht_nerfstudio.scene.scene import draw, draw_colours, subset
from tests.scenes import DISTORTION, make_view, random_scene


def test_a_large_picture_over_a_flat_background_decodes_its_empty_space_coarsely(monkeypatch):
    scene = subset(replace(random_scene(), background=(1.0, 0.5, 0.0)), torch.arange(5))
    view = make_view(400, 150, distortion=DISTORTION, focal=200)
    outputs = draw(scene, view)
    assert torch.equal(draw_colours(scene, view), outputs["rgb"])
    is_empty = outputs["accumulation"][..., 0] == 0
    assert is_empty.any() and (outputs["rgb"][is_empty] == torch.tensor(scene.background)).all()
    monkeypatch.setattr(
        "nht_nerfstudio.scene.scene.empty_space_colours", partial(decoder.empty_space_colours, side=400)
    )
    assert 0 < (draw_colours(scene, view) - outputs["rgb"]).abs().max() < 1 / 255
