"""Every setting of a run, from one pure function."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

from nht_nerfstudio.data.capture import CAPTURE_RULES
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.formats.checkpoint import Checkpoint
from nht_nerfstudio.render.native import MAX_PRIMITIVES
from nht_nerfstudio.run.budget import CaptureSize, check_effort, crowding
from nht_nerfstudio.run.presets import MAX_IMAGE_SIZE, Preset, preset_for
from nht_nerfstudio.scene.appearance import Appearance, require
from nht_nerfstudio.training.memory import affordable_primitives
from nht_nerfstudio.training.ranks import settings_for_ranks, steps_for_ranks
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.schedule import Schedule
from nht_nerfstudio.training.strategies.table import strategy_for

DEFAULT_SEED = 42
ANY_CAPTURE = CaptureSize(photos=100, pixels=400_000)
"""Stands in for a capture whose photos have not been read. Only steps, primitives and strides depend on the capture."""

# These settings shape the parameters, so a resumed run cannot change them.
_FIXED_ON_RESUME = (*(entry.name for entry in fields(Appearance)), "semantic_head")
# Giving the first of a pair any value turns off the second, which would do the same job automatically.
_AUTOMATIC = {"correct_exposure": "steady_exposure", "refine_poses": "refine_cameras"}
# A run that visits fewer photos than this never fits well enough to tell their faults from its own.
_FEWEST_VISITS_TO_CORRECT = 300
_CORRECTIONS = (*_AUTOMATIC.values(), "ignore_transients", "model_blur")
_MAX_REFINE_EVERY = 0.1
# What the photos leave free of a texture takes a random walk under Adam. So in a run of more than so many passes over
# the photos, these settings fall as that power of the passes.
_PASSES_AT_FULL_RATES = 20
_FALL_WITH_PASSES = "features_lr", "variation_decay"
_FALLING_POWER = 0.35
# Primitives that have few pixels each would learn their noise, and need all the detail that their textures can hold.
# So there, whatever the run's length, these settings tend to those shares of the preset's.
_SHARES_WHEN_CROWDED = {"features_lr": 0.5, "variation_gain": 0.5, "variation_decay": 0.0, "needle_decay": 0.0}
_FEWEST_AFFORDABLE = 10_000


@dataclass(frozen=True)
class DataSettings:
    """Which of a capture's photos a run trains on, and at what size. The flags of the same names explain them."""

    max_image_size: int = MAX_IMAGE_SIZE
    downscale_factor: float | None = None
    camera_res_scale_factor: float = 1.0
    eval_interval: int = 8
    feature_folder: Path | None = None
    capture_rules: int = CAPTURE_RULES
    """The version of the rules by which the run first read its capture."""

    def record(self) -> dict[str, Any]:
        """Returns what a checkpoint keeps, so that a resumed run gets the same photos at the same size."""
        present = {name: value for name, value in asdict(self).items() if value is not None}
        return {name: str(value) if isinstance(value, Path) else value for name, value in present.items()}


@dataclass(frozen=True)
class Request:
    """All that the settings follow from, but for the capture."""

    method: str = "nht"
    """The method whose preset the run follows."""
    device_type: str = "cpu"
    effort: float = 1.0
    ranks: int = 1
    resumed: Checkpoint | None = None
    free_bytes: int | None = None
    """The memory that the card has free. A run that chooses its own primitives takes no more than fit."""
    chosen: Mapping[str, Any] = field(default_factory=dict)
    """What the user set: "steps", "seed", and fields of `Recipe` and of `DataSettings`.

    None for the steps or for max_primitives, and no pixel_strides, let the capture decide.
    """


class Settings(NamedTuple):
    schedule: Schedule
    seed: int
    data: DataSettings


def resolve(request: Request, capture: CaptureSize) -> Settings:
    """Returns the checked settings, or raises InputError. Each value comes from the first of these that has one:

    1. what the user set;
    2. the densification strategy, if the user chose another;
    3. the run that is resumed, or else the method's preset for the device, scaled for the effort and the ranks;
    4. the capture's budget.

    What a new run's user has left open is then fitted to the capture and to the card's memory.
    """
    check_effort(request.effort)
    preset = preset_for(request.method, request.device_type).with_effort(request.effort)
    inherited = _of_preset(preset, request.ranks)
    if request.resumed is not None:
        inherited |= _of_checkpoint(request.resumed)
    if unknown := set(request.chosen) - set(inherited):
        raise TypeError(f"A run has no settings named {sorted(unknown)}.")
    if "max_image_size" in request.chosen:
        inherited["downscale_factor"] = None  # A stored factor would override the size that the user gave.

    inherited |= {automatic: False for name, automatic in _AUTOMATIC.items() if name in request.chosen}

    values = inherited | _of_new_strategy(inherited, request.chosen) | dict(request.chosen)
    values |= _of_budget(values, request, preset, capture)
    if request.resumed is None:
        values |= {
            name: value for name, value in _fitted(values, request, capture).items() if name not in request.chosen
        }
    settings = Settings(Schedule(_recipe(values), values["steps"]), values["seed"], _data_settings(values))
    _check(settings, request.resumed)
    return settings


def _of_preset(preset: Preset, ranks: int) -> dict[str, Any]:
    """Each rank adds a photo to a step, so several take fewer and longer steps."""
    steps = None if preset.steps is None else steps_for_ranks(preset.steps, ranks)
    data = DataSettings(max_image_size=preset.max_image_size)
    return {"steps": steps, "seed": DEFAULT_SEED, **settings_for_ranks(preset.settings, ranks), **asdict(data)}


def _of_checkpoint(resumed: Checkpoint) -> dict[str, Any]:
    # A checkpoint that names no rules is of a run under the first.
    data: dict[str, Any] = {"capture_rules": 1, **resumed.data}
    if "feature_folder" in data:
        data["feature_folder"] = Path(data["feature_folder"])
    return {"steps": resumed.schedule.steps, "seed": resumed.seed, **asdict(resumed.schedule.recipe), **data}


def _of_new_strategy(inherited: dict[str, Any], chosen: Mapping[str, Any]) -> dict[str, Any]:
    refinement = chosen.get("refinement", inherited["refinement"])
    if refinement == inherited["refinement"]:
        return {}
    choice = Recipe(primitive=chosen.get("primitive", inherited["primitive"]), refinement=refinement)
    choice.check()
    return strategy_for(choice).settings


def _of_budget(values: dict[str, Any], request: Request, preset: Preset, capture: CaptureSize) -> dict[str, Any]:
    """Returns a value for each size that is still open."""
    suggested = preset.budget(capture, request.effort)
    sizes = {
        "steps": steps_for_ranks(suggested.steps, request.ranks),
        "max_primitives": min(suggested.primitives, MAX_PRIMITIVES),
        "pixel_strides": suggested.strides,
    }
    return {name: size for name, size in sizes.items() if values[name] in (None, ())}


def _fitted(values: dict[str, Any], request: Request, capture: CaptureSize) -> dict[str, Any]:
    fitted: dict[str, Any] = {}
    visits = values["steps"] * request.ranks
    if visits < _FEWEST_VISITS_TO_CORRECT:
        fitted |= dict.fromkeys(_CORRECTIONS, False)
    # Only a round of densification that has seen every photo can tell which primitives are idle.
    one_pass = (capture.photos + request.ranks) / max(visits, 1)
    if values["refinement"] != "opacity" and values["refine_every"] < one_pass <= _MAX_REFINE_EVERY:
        fitted["refine_every"] = one_pass
    recipe = _recipe(values)
    recipe.check()
    if request.free_bytes is not None:
        affordable = affordable_primitives(recipe, step_pixels(recipe, capture), request.free_bytes)
        if affordable < recipe.max_primitives:
            fitted["max_primitives"] = max(_FEWEST_AFFORDABLE, affordable // 1000 * 1000)
    if recipe.rate_schedule == "late" and recipe.textured:  # The paper's recipe stays the paper's.
        crowded = crowding(capture, (values | fitted | dict(request.chosen))["max_primitives"])
        fall = max(1.0, visits / capture.photos / _PASSES_AT_FULL_RATES) ** -_FALLING_POWER
        for name, share_when_crowded in _SHARES_WHEN_CROWDED.items():
            usual = fall if name in _FALL_WITH_PASSES else 1.0
            fitted[name] = values[name] * (usual + crowded * (share_when_crowded - usual))
    return fitted


def step_pixels(recipe: Recipe, capture: CaptureSize) -> int:
    """Returns the most pixels that a step takes."""
    return max(capture.pixels, capture.largest) // min(recipe.pixel_strides) ** 2


def _recipe(values: dict[str, Any]) -> Recipe:
    return Recipe(**{entry.name: values[entry.name] for entry in fields(Recipe)})


def _data_settings(values: dict[str, Any]) -> DataSettings:
    return DataSettings(**{entry.name: values[entry.name] for entry in fields(DataSettings)})


def _check(settings: Settings, resumed: Checkpoint | None) -> None:
    recipe = settings.schedule.recipe
    if resumed is not None:
        for name in _FIXED_ON_RESUME:
            stored = getattr(resumed.schedule.recipe, name)
            require(recipe, name, getattr(recipe, name) == stored, f"{stored}, as in the run that is resumed")
    if settings.schedule.steps < 1:
        raise InputError(f"--max-num-iterations is {settings.schedule.steps}. It must be at least 1.")
    recipe.check()
