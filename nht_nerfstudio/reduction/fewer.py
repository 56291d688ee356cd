"""Levels of detail: a scene with fewer primitives, whose textures take over the detail of those that go.

NHT (https://arxiv.org/abs/2604.01204) names this as future work. The primitives go in several rounds, with training
between them. Those go first whose loss changes the pictures least, as in PUP 3D-GS (https://arxiv.org/abs/2406.10219).
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from nht_nerfstudio.console import progress
from nht_nerfstudio.reduction.teacher import Teacher
from nht_nerfstudio.scene.scene import Scene, subset
from nht_nerfstudio.training.global_adam import GlobalAdam
from nht_nerfstudio.training.optimiser import PrimitiveAdam, Update

# A scene that loses half of its primitives, or more, trains for this many steps. One that loses fewer takes fewer.
STEPS = 2000
_MIN_STEPS_SHARE = 0.2
_ROUNDS = 6
_LAST_ROUND = 0.35  # This is a fraction of the run. The rates fall from here on.
_SCORING_VIEWS = 32
_MAX_LOGIT = 4.0  # Beyond this, alpha is clamped and has no gradient.

_RATES = {"quats": 3e-3, "scales": 1.2e-2, "opacities": 5e-2, "features": 0.08}
_SH_BASE_RATE = 1e-2
_SH_BANDS_RATE = 1e-3
_VARIATION_GAIN = 3.0
_MEANS_RATE_PER_RADIUS = 0.008
_DECODER_RATE = 5e-4
_LAST_RATE = 0.02
_BETAS = 0.6, 0.98


def with_fewer(teacher: Teacher, scene: Scene, count: int, effort: float = 1.0, decoder_learns: bool = True) -> Scene:
    """Returns at most `count` of the scene's primitives, trained to look like the teacher's. They keep their order."""
    if count >= len(scene):
        return scene
    steps = math.ceil(effort * STEPS * min(max(math.log2(len(scene) / count), _MIN_STEPS_SHARE), 1))
    rounds = sorted({int(_LAST_ROUND * steps * index / (_ROUNDS - 1)) for index in range(_ROUNDS)})
    adam = PrimitiveAdam(scene.primitives.detach())
    decoder = scene.decoder.detach().clone().requires_grad_(decoder_learns and scene.appearance.textured)
    decoder_adam = GlobalAdam({"decoder": decoder})
    for step in progress(range(steps), steps, f"Reducing to {count:,} primitives"):
        if step in rounds:
            scene = replace(scene, primitives=adam.primitives, decoder=decoder.detach())
            rounds_left = len(rounds) - rounds.index(step)
            stays = most_important(teacher, scene, round(len(scene) * (count / len(scene)) ** (1 / rounds_left)))
            adam.keep_rows(stays)
            scene = subset(scene, stays)
        leaves = adam.primitives.map(lambda tensor: tensor.detach().requires_grad_())
        seen = teacher.teach(replace(scene, primitives=leaves, decoder=decoder)).stats.weights
        decay = 1 - (1 - _LAST_RATE) * max(0.0, (step / steps - _LAST_ROUND) / (1 - _LAST_ROUND))
        gradients = decoder_adam.take_gradients()
        has_fault = ~gradients["decoder"].sum().isfinite()
        skipped = adam.step([leaf.grad for leaf in leaves], _update(scene, step, decay), seen, has_fault)
        decoder_adam.step(gradients, {"decoder": _DECODER_RATE * decay}, skipped)
    return replace(scene, primitives=adam.primitives, decoder=decoder.detach())


def most_important(teacher: Teacher, scene: Scene, count: int) -> Tensor:
    """Returns the indices, in order, of the primitives without which the mean squared error would grow most."""
    logits = scene.primitives.opacities.detach().clamp(max=_MAX_LOGIT).requires_grad_()
    student = replace(scene, primitives=scene.primitives.detach().changed(opacities=logits))
    with torch.enable_grad():
        by_logit = teacher.sensitivities(lambda: student, logits, _SCORING_VIEWS)
    # Removing a primitive changes its opacity by all of itself, and the chain rule gives that from the logit's.
    by_opacity = by_logit / (1 - logits.detach().sigmoid()).square()
    return by_opacity.topk(count).indices.sort().values


def _update(scene: Scene, step: int, decay: float) -> Update:
    rates = {name: rate * decay for name, rate in _RATES.items()}
    update = Update(step, rates, means_rate_per_radius=_MEANS_RATE_PER_RADIUS * decay, betas=_BETAS)
    if scene.appearance.textured:
        return update._replace(extra_variation_rate=(_VARIATION_GAIN - 1) * rates["features"])
    rates["features"] = _SH_BANDS_RATE * decay
    return update._replace(leading_features=3, leading_rate=_SH_BASE_RATE * decay)
