"""The recipes of the methods. budget.py sizes the parts that they leave open."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

from nht_nerfstudio.run.budget import (
    Budget,
    CaptureSize,
    budget,
    card_budget,
    dropout_for,
    image_size_for,
    primitives_for,
    steps_for,
)
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.strategies.squared_error import SquaredErrorStrategy

MAX_IMAGE_SIZE = 1600


class Preset(NamedTuple):
    name: str
    """What ns-train calls the preset when it says which one a method runs as."""
    steps: int | None
    """The length of the run. None lets the capture decide."""
    settings: dict[str, Any]
    """A value for each field of Recipe. The capture decides a max_primitives of None, and empty pixel_strides."""
    max_image_size: int
    budget: Callable[[CaptureSize, float], Budget] = budget
    """Sizes the parts that are left open, from the capture and the effort."""

    def changed(self, name: str, **settings: Any) -> "Preset":
        return self._replace(name=name, settings=self.settings | settings)

    def with_effort(self, effort: float) -> "Preset":
        """Scales the sizes that the preset fixes. Those that it leaves open follow the effort in `budget`."""
        steps = None if self.steps is None else steps_for(self.steps, effort)
        cap = self.settings["max_primitives"]
        settings = self.settings | {"max_primitives": None if cap is None else primitives_for(cap, effort)}
        if self.settings["dropout"]:  # The paper's recipe has none.
            settings["least_dropout"] = dropout_for(effort)
        image_size = image_size_for(self.max_image_size, effort)
        return self._replace(steps=steps, settings=settings, max_image_size=image_size)


# Recipe's defaults are those of NHT (https://arxiv.org/abs/2604.01204). The paper has no photos with a flat
# background, on which its recipe would collapse, so the one addition acts on those alone.
PAPER = Preset("nht-paper", 30_000, asdict(Recipe(draw_background=True)), max_image_size=MAX_IMAGE_SIZE)
BIG = PAPER.changed("nht-big", num_features=64, max_primitives=2_000_000)

# docs/method.md gives the reason for each of these.
LITE = PAPER._replace(steps=None, max_image_size=800).changed(
    "nht-lite",
    max_primitives=None,
    pixel_strides=(),
    min_weight=0.015,
    pixel_filter=1 / 12,
    filter_beyond_photos=True,
    decoder_width=64,
    decoder_layers=2,
    semantic_pixels=1024,
    semantic_weight=3.0,
    # The start.
    leave_out_misposed=True,
    mend_seed_points=True,
    dense_start=True,
    rough_backdrop=True,
    seed_colors=True,
    start_flat=True,
    initial_scale=0.5,
    # The loss.
    ssim_weight=0.2,
    rmse_weight=2.0,
    alpha_weight=0.05,
    coverage_weight=0.04,
    direction_weight=0.15,
    depth_weight=0.2,
    opacity_weight=0.01,
    scale_weight=0.0,
    # The faults of a careless capture.
    steady_exposure=True,
    refine_cameras=True,
    ignore_transients=True,
    model_blur=True,
    # The optimiser.
    rate_schedule="late",
    adam_betas=(0.8, 0.99),
    sparse_updates=True,
    means_lr=8e-4,
    means_lr_radius=0.013,
    quats_lr=4e-3,
    scales_lr=3e-2,
    opacities_lr=7e-2,
    features_lr=0.12,
    variation_gain=4.0,
    variation_decay=1e-3,
    needle_decay=2e-3,
    decoder_lr=4e-3,
    decoder_muon=True,
    decoder_sampling=4,
    color_only=0.0,
    # Densification.
    refinement="squared-error",
    clear_fog=True,
    clear_floaters=True,
    dropout=0.6,
    **SquaredErrorStrategy.settings,
)

_SURFELS = {"primitive": "surfel", "variation_gain": 2.5}
_TRIANGLES = {"primitive": "triangle", "num_features": 36, "initial_scale": 2.0}
_SEMANTIC = {"semantic_head": True, "num_features": 64}

# A GPU gets the same recipe on whole photos, with a budget of its own. It can afford to blend fainter hits.
FULL = LITE._replace(max_image_size=MAX_IMAGE_SIZE, budget=card_budget).changed(
    "its GPU recipe", refine_every=0.02, min_weight=0.004, semantic_pixels=Recipe.semantic_pixels
)


class _ByDevice(NamedTuple):
    gpu: Preset
    cpu: Preset


def _variant(settings: dict[str, Any], **on_gpu: Any) -> _ByDevice:
    return _ByDevice(gpu=FULL.changed(FULL.name, **settings, **on_gpu), cpu=LITE.changed("its CPU recipe", **settings))


_METHODS = {
    "nht": _ByDevice(gpu=FULL, cpu=LITE),
    "nht-paper": _ByDevice(gpu=PAPER, cpu=PAPER),
    "nht-big": _ByDevice(gpu=BIG, cpu=BIG),
    "nht-lite": _ByDevice(gpu=LITE, cpu=LITE),
    # The normal loss is that of 2DGS (https://arxiv.org/abs/2403.17888). It needs neighbouring pixels, so whole photos.
    "nht-2dgs": _variant(_SURFELS, normal_weight=0.05),
    "nht-triangles": _variant(_TRIANGLES),
    "nht-lseg": _variant(_SEMANTIC),
}


def preset_for(method: str, device_type: str) -> Preset:
    """A name that is no method's gets the presets of nht."""
    presets = _METHODS.get(method, _METHODS["nht"])
    return presets.gpu if device_type == "cuda" else presets.cpu
