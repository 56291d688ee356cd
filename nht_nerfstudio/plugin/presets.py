"""The recipes of the presets, and how a run's open settings get their values."""

from dataclasses import asdict, replace
from typing import Any, NamedTuple

from nht_nerfstudio.plugin.dataparser import MAX_IMAGE_SIZE
from nht_nerfstudio.training.recipe import Recipe


class Preset(NamedTuple):
    steps: int | None
    """None lets the capture decide, as does a max_primitives of None."""
    settings: dict[str, Any]
    """A value for each field of Recipe."""
    max_image_size: int


def _preset(steps: int | None, max_image_size: int, **changes: Any) -> Preset:
    return Preset(steps, asdict(replace(Recipe(), **changes)), max_image_size)


PRESETS = {
    "nht-paper": _preset(30_000, MAX_IMAGE_SIZE),
    "nht-big": _preset(30_000, MAX_IMAGE_SIZE, num_features=64, max_primitives=2_000_000),
    "nht-lite": _preset(
        None,
        800,
        max_primitives=None,
        initial_scale=0.5,
        pixel_strides=(4,),
        min_weight=0.01,
        decoder_width=64,
        decoder_layers=2,
        coverage_weight=0.02,
        ssim_weight=0.2,
        means_lr=6.4e-4,
        decoder_lr=2.7e-3,
        features_lr=4.5e-2,
        scales_lr=1e-2,
        quats_lr=2e-3,
        sparse_updates=True,
        refinement="error",
        refine_start=0.04,
        refine_stop=0.75,
        refine_every=0.05,
        growth=1.0,
        full_at=0.5,
        noise=0.0,
    ),
}


def preset_name(method: str, device_type: str) -> str:
    """The preset that a method stands for on a device."""
    if method in PRESETS:
        return method
    return "nht-paper" if device_type == "cuda" else "nht-lite"


def budget(photos: int) -> tuple[int, int]:
    """Steps and primitives for a CPU run."""
    return 6000, 30_000
