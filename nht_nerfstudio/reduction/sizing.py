"""Sharing a number of bytes out between how many primitives a scene keeps and how many bits each gets."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from nht_nerfstudio.console import say
from nht_nerfstudio.formats.chunks import encode_chunks
from nht_nerfstudio.formats.columns import group_widths
from nht_nerfstudio.formats.quantised import Quantised, finely_quantised
from nht_nerfstudio.primitives.morton import neighbourly_order
from nht_nerfstudio.reduction.fewer import most_important, with_fewer
from nht_nerfstudio.reduction.rounding import chunk_bytes, rounded
from nht_nerfstudio.reduction.teacher import Teacher
from nht_nerfstudio.render.native import threads_to_kernels
from nht_nerfstudio.scene.scene import Scene, subset

# A number gets this many bits if there is room. With less than the second, it is better to keep fewer primitives.
_USUAL_BITS = 4.05
_LEAST_BITS = 3.2
# Below this size there is too little to gain, so the primitives keep their fine steps and nothing is trained.
_SMALL_BYTES = 200_000
# The rounding aims this much below a limit, since its last steps change the size a little.
_MARGIN = 0.01

# A page of more primitives than this starts with a preview, which has this share of them, up to a limit.
_PREVIEW_FROM = 50_000
_PREVIEW_SHARE = 1 / 24
_MAX_PREVIEW = 32_768
_PREVIEW_EFFORT = 0.15


class Compressed(NamedTuple):
    scene: Scene
    """The scene as a reader gets it."""
    quantised: Quantised


def usual_bytes(scene: Scene) -> float:
    """Returns what the scene's primitives take if no size is asked for."""
    return max(_SMALL_BYTES, len(scene) * (_bytes_for(scene, _USUAL_BITS) + _code_bytes(scene)))


def compressed(scene: Scene, max_bytes: float | None = None, aimed_bytes: float = math.inf) -> Compressed:
    """Codes a scene whose primitives are all drawable, so that they take at most `max_bytes`.

    With no limit, they take about `usual_bytes`, and all stay, in their order.
    Below a limit, they take about `aimed_bytes`. None is dropped for going a little over that.
    """
    code_bytes = _code_bytes(scene)
    budget = usual_bytes(scene) if max_bytes is None else (1 - _MARGIN) * min(max_bytes, aimed_bytes)
    quantised = finely_quantised(scene.primitives, scene.appearance)
    teacher = None
    with threads_to_kernels(), torch.enable_grad():
        if chunk_bytes(quantised) + code_bytes * len(scene) > budget:
            teacher = Teacher(scene)
            count = max(1, int(budget / (_bytes_for(scene, _LEAST_BITS) + code_bytes)))
            if count < len(scene):
                scene = in_neighbourly_order(with_fewer(teacher, scene, count))
            quantised = rounded(teacher, scene, budget - code_bytes * len(scene))
        scene = replace(scene, primitives=quantised.primitives())
        while max_bytes is not None and (size := _exact_bytes(quantised) + code_bytes * len(scene)) > max_bytes:
            teacher = teacher or Teacher(scene)
            stays = most_important(teacher, scene, int(len(scene) * (1 - _MARGIN) * max_bytes / size))
            scene, quantised = subset(scene, stays), quantised.rows(stays)
    if teacher is not None and len(scene) < len(teacher.scene):
        say(f"To fit its size, the scene is reduced from {len(teacher.scene):,} to {len(scene):,} primitives (--size).")
    return Compressed(scene, quantised)


def preview_bytes(scene: Scene, max_bytes: float) -> float:
    """Returns how much of a page's bytes its preview may take, which is none for a small scene."""
    count = min(len(scene), max_bytes / _bytes_for(scene, _LEAST_BITS))
    if count <= _PREVIEW_FROM:
        return 0.0
    return min(count * _PREVIEW_SHARE, _MAX_PREVIEW) * _bytes_for(scene, _LEAST_BITS)


def preview_of(scene: Scene, max_bytes: float) -> Quantised:
    """Returns a coarse level of detail that shares the scene's decoder, and takes at most `max_bytes`."""
    with threads_to_kernels(), torch.enable_grad():
        teacher = Teacher(scene)
        count = int(max_bytes / _bytes_for(scene, _LEAST_BITS))
        coarse = in_neighbourly_order(with_fewer(teacher, scene, count, _PREVIEW_EFFORT, decoder_learns=False))
        quantised = rounded(teacher, coarse, (1 - 2 * _MARGIN) * max_bytes, _PREVIEW_EFFORT)
    while (size := _exact_bytes(quantised)) > max_bytes:
        count = len(quantised.columns)
        quantised = quantised.rows(torch.linspace(0, count - 1, int((1 - _MARGIN) * count * max_bytes / size)).long())
    return quantised


def in_neighbourly_order(scene: Scene) -> Scene:
    """Centres are coded as differences, which are small in this order."""
    return subset(scene, neighbourly_order(scene.primitives.centres)) if len(scene) > 0 else scene


def _code_bytes(scene: Scene) -> int:
    """A head that was added after training has a code for each primitive, which is stored as it is."""
    return 0 if scene.head is None or scene.head.codes is None else scene.head.codes.shape[1]


def _exact_bytes(quantised: Quantised) -> int:
    return sum(map(len, encode_chunks(quantised)))


def _bytes_for(scene: Scene, bits: float) -> float:
    return sum(group_widths(scene.appearance)) * bits / 8
