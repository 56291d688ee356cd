"""The flags under --pipeline.model. They are the fields of `Recipe`, each of which may be left open."""

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Annotated, Any, TypeVar

from nerfstudio.cameras.camera_optimizers import CameraOptimizerConfig
from nerfstudio.models.base_model import ModelConfig
from tyro.conf import Suppress, arg

from nht_nerfstudio.formats.checkpoint import POSE_SETTINGS
from nht_nerfstudio.plugin.auto import AUTO, Auto, chosen_among
from nht_nerfstudio.run.presets import LITE, PAPER
from nht_nerfstudio.training.recipe import PoseMode, Recipe

# A flag is a promise, so only these are offered. The presets set the others, which can change with the method.
_FLAGS = frozenset(
    """
    primitive num_features feature_encoding min_weight pixel_filter view_encoding decoder_width decoder_layers
    max_primitives initial_opacity initial_scale pixel_strides leave_out_misposed correct_exposure color_only
    ssim_weight opacity_weight scale_weight coverage_weight normal_weight distortion_weight surface_start
    semantic_head semantic_weight ignore_transients model_blur
    means_lr scales_lr quats_lr opacities_lr features_lr decoder_lr poses_lr exposure_lr
    refinement refine_start refine_stop refine_every growth noise
    """.split()  # noqa: SIM905
)
_RECIPE_NAMES = [entry.name for entry in fields(Recipe) if entry.name not in POSE_SETTINGS.values()]

Config = TypeVar("Config", bound=type)


@dataclass
class PoseSettings(CameraOptimizerConfig):
    """Refinement of the training photos' poses, under nerfstudio's names."""

    mode: PoseMode | Auto = AUTO
    """How a pose's correction is parametrised. Any mode, off too, replaces the automatic correction of poses, focal
    lengths and rolling shutter."""
    trans_l2_penalty: float | Auto = AUTO
    """Weight of the corrections' translations in the loss. It is 0.01 for a new run."""
    rot_l2_penalty: float | Auto = AUTO
    """Weight of the corrections' rotations in the loss. It is 0.001 for a new run."""


def _with_open_recipe(config: Config) -> Config:
    """Declares the recipe's fields again with "auto" for a default. Their help is still their docstring in `Recipe`."""
    for entry in fields(Recipe):
        kind: Any = int | None if entry.name == "max_primitives" else entry.type
        hint = arg(help_behavior_hint=f"(default: auto, {_preset_values(entry.name)})")
        config.__annotations__[entry.name] = Annotated[kind | Auto, hint if entry.name in _FLAGS else Suppress]
        setattr(config, entry.name, AUTO)
    return config


def _preset_values(name: str) -> str:
    ours, papers = (preset.settings[name] for preset in (LITE, PAPER))
    ours, papers = (f"{value:.4g}" if isinstance(value, float) else value for value in (ours, papers))
    if ours in (None, ()):
        return "which in nht follows the capture"
    return f"which in nht is {ours}" + ("" if ours == papers else f" and in nht-paper {papers}")


@dataclass
@_with_open_recipe
class ModelSettings(ModelConfig, Recipe):
    camera_optimizer: PoseSettings = field(default_factory=PoseSettings)
    """The camera optimiser refines the training photos' poses, unless its mode is off."""
    lpips: bool = True
    """Include LPIPS in the scores. Its first use downloads VGG's weights, 528 MB."""
    text_weights: Path | None = None
    """A file with the weights of the text encoder for semantic queries. By default, they come from the hub."""

    # These options are for nerfstudio's ray-marching models, so they are hidden.
    enable_collider: Suppress[bool] = False
    collider_params: Suppress[dict[str, float] | None] = None
    loss_coefficients: Suppress[dict[str, float]] = field(default_factory=dict)
    eval_num_rays_per_chunk: Suppress[int] = 4096
    prompt: Suppress[str | None] = None

    def chosen(self) -> dict[str, Any]:
        """Returns the fields of `Recipe` that are not left open."""
        poses = chosen_among(self.camera_optimizer, POSE_SETTINGS)
        return chosen_among(self, _RECIPE_NAMES) | {POSE_SETTINGS[name]: value for name, value in poses.items()}

    def recipe(self) -> Recipe:
        """Returns the recipe of a run that has started. What its config.yml does not name has the default."""
        return Recipe(**self.chosen())

    def fill_in(self, recipe: Recipe) -> None:
        for name, value in asdict(recipe).items():
            setattr(self, name, value)
        for name, in_recipe in POSE_SETTINGS.items():
            setattr(self.camera_optimizer, name, getattr(recipe, in_recipe))
