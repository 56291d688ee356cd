"""What the step offers to an extension."""

from dataclasses import asdict

import torch

from nht_nerfstudio.training.example import Example
from nht_nerfstudio.training.extensions.base import Extension
from nht_nerfstudio.training.extensions.dropout import Dropout
from nht_nerfstudio.training.fit import Fit
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.schedule import Schedule
from nht_nerfstudio.training.units import Units
from tests.scenes import make_view, random_scene


class DepthLineStandIn(Extension):
    """Learns a gain and an offset of the depth, and weighs every pixel by `weights`."""

    def __init__(self, weights):
        super().__init__(gain=torch.ones(1, requires_grad=True), offset=torch.zeros(1, requires_grad=True))
        self.weights = weights

    def needs_surface(self, batch):
        return True

    def adjust_target(self, colours, target, photo):
        return target.weighted(self.weights)

    def loss_terms(self, render, batch):
        line = self.parameters["gain"] * render.surface.distance + self.parameters["offset"]
        return {"depth": batch.target.mean(line.abs())}

    def learning_rates(self, step):
        return {"gain": 0.1, "offset": 0.01}


def after_a_step(monkeypatch, weights):
    monkeypatch.setattr(Fit, "_make_extensions", lambda *_: [DepthLineStandIn(weights)])
    scene, view = random_scene(), make_view()
    recipe = Recipe(**asdict(scene.appearance), refinement="error", refine_stop=0, ssim_weight=0)
    fit = Fit(scene, Schedule(recipe, 10), Units(1.0, 1.0), seed=0, photos=1)
    loss = fit.step(0, Example(view, torch.zeros(*weights.shape, 3, dtype=torch.uint8)))
    return fit.state(), loss


def test_an_extension_sees_depth_and_learns_several_parameters(monkeypatch):
    state, _ = after_a_step(monkeypatch, torch.ones(29, 37))
    torch.testing.assert_close(torch.cat([state["gain"], state["offset"]]), torch.tensor([0.9, -0.01]))


def test_one_map_of_weights_feeds_the_loss_and_densification(monkeypatch):
    left = (torch.arange(37) < 18).float().expand(29, 37)
    (on_left, left_loss), (on_right, right_loss), (mixed, mixed_loss) = (
        after_a_step(monkeypatch, weights) for weights in (left, 1 - left, left + 0.25 * (1 - left))
    )
    torch.testing.assert_close(mixed["record"][1], on_left["record"][1] + 0.25 * on_right["record"][1])
    expected = (18 * left_loss.terms["image"] + 0.25 * 19 * right_loss.terms["image"]) / (18 + 0.25 * 19)
    torch.testing.assert_close(mixed_loss.terms["image"], expected)
    assert left_loss.terms["image"] != right_loss.terms["image"]


def test_dropout_keeps_the_mean_opacity_and_repeats_its_draws():
    primitives = random_scene().primitives.rows(torch.zeros(5000, dtype=torch.long))
    primitives = primitives.changed(opacities=torch.full((5000,), 0.2).logit())
    first, again, later = (
        Dropout(Schedule(Recipe(), 10), 0.6, seed=0).adjust_primitives(primitives, step).opacities for step in (6, 6, 7)
    )
    assert torch.equal(first, again) and not torch.equal(first, later)
    assert 0.57 < (first < -10).float().mean() < 0.63 and 0.19 < first.sigmoid().mean() < 0.21
