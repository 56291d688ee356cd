"""Between ns-train's config and run/settings.py: what the user asked for goes in, and every value comes back."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from nerfstudio.configs.base_config import MachineConfig

from nht_nerfstudio.console import say
from nht_nerfstudio.data.capture import CAPTURE_RULES
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.formats.checkpoint import Checkpoint, find_checkpoint, read_checkpoint
from nht_nerfstudio.plugin.auto import AUTO, chosen_among
from nht_nerfstudio.plugin.dataparser import NHTDataParserConfig
from nht_nerfstudio.plugin.processes import is_distributed
from nht_nerfstudio.plugin.settings import RunSettings
from nht_nerfstudio.plugin.workarounds.command_line import flag_given
from nht_nerfstudio.render.devices import has_card, warn_of_idle_card, why_card_unavailable, why_cuda_unavailable
from nht_nerfstudio.run.presets import preset_for
from nht_nerfstudio.run.resuming import ResumePoint
from nht_nerfstudio.run.settings import Request, Settings
from nht_nerfstudio.training import ranks


def request_from(config: RunSettings, resumed: Checkpoint | None) -> Request:
    return Request(
        method=config.preset or config.method_name,
        device_type=config.machine.device_type,
        effort=config.effort,
        ranks=ranks.rank_count(),
        resumed=resumed,
        chosen=_chosen(config),
    )


def fill_in(config: RunSettings, settings: Settings) -> None:
    """Writes every value into the config, for nerfstudio and for config.yml."""
    config.max_num_iterations = settings.schedule.steps
    config.machine.seed = settings.seed
    config.pipeline.model.fill_in(settings.schedule.recipe)
    datamanager = config.pipeline.datamanager
    data = asdict(settings.data)
    datamanager.camera_res_scale_factor = data.pop("camera_res_scale_factor")
    datamanager.feature_folder = data.pop("feature_folder")
    if isinstance(datamanager.dataparser, NHTDataParserConfig):  # In others, the same names mean other things.
        for name, value in data.items():
            setattr(datamanager.dataparser, name, value)


def announce(request: Request) -> None:
    """Says where a run does not follow the method's name or the effort."""
    if request.resumed is not None:
        if request.effort != 1:
            say("A resumed run keeps its own budget, whatever --effort says. To extend it, raise --max-num-iterations.")
        return
    preset = preset_for(request.method, request.device_type)
    if preset.name != request.method:
        reason = "" if has_card() else f" ({why_cuda_unavailable()})"
        say(f"{request.method} runs as {preset.name} on {request.device_type}{reason}.")


def read_resume_point(config: RunSettings, device: torch.device) -> ResumePoint | None:
    """Reads the checkpoint that --load-dir or --load-checkpoint names. Returns None for a new run."""
    if config.load_dir is not None:
        path = find_checkpoint(config.load_dir, config.load_step)
    elif config.load_checkpoint is not None:
        path = config.load_checkpoint
    else:
        return None
    return ResumePoint(path, read_checkpoint(path, device))


def choose_device(config: RunSettings, card: int) -> str | None:
    """Falls back to the CPU if that GPU cannot be used. Raises InputError if the run depends on it.

    If a card is left idle that the user did not pass over, this warns, and returns the warning.
    """
    machine = config.machine
    if machine.device_type == "mps":
        say("There are no kernels for Apple's GPUs, so this run uses the CPU.")
        machine.device_type = "cpu"
    if machine.device_type == "cuda" and (reason := why_card_unavailable(card)):
        if why_cuda_unavailable() or flag_given("--machine.device-type") or is_distributed(machine):
            raise InputError(f"--machine.device-type cannot be cuda: {reason}. Give cpu.")
        machine.device_type = "cpu"
    if machine.device_type == "cuda" or flag_given("--machine.device-type"):
        return None
    return warn_of_idle_card(card)


def find_capture(config: RunSettings, resumed_checkpoint: Path | None) -> None:
    """Points the datamanager at a capture with poses, so that ns-eval and the other tools never need the footage."""
    from nht_nerfstudio.sfm.sources import capture_for

    datamanager = config.pipeline.datamanager
    if datamanager.data is None and datamanager.dataparser.data == Path():
        raise InputError("--data is missing. Give a video, a folder of photos, or a capture with poses.")
    output_dirs = [config.output_dir]
    if resumed_checkpoint is not None:
        # A checkpoint lies in OUTPUT/experiment/method/timestamp/nerfstudio_models.
        output_dirs += resumed_checkpoint.resolve().parents[4:5]
    data = Path(datamanager.data or datamanager.dataparser.data).expanduser()
    may_find_poses = isinstance(datamanager.dataparser, NHTDataParserConfig)
    rules = datamanager.dataparser.capture_rules if may_find_poses else CAPTURE_RULES
    capture = capture_for(data, output_dirs, may_find_poses, rules)
    if capture != data:
        datamanager.data = capture


def _chosen(config: RunSettings) -> dict[str, Any]:
    datamanager = config.pipeline.datamanager
    chosen = config.pipeline.model.chosen() | chosen_among(datamanager, ["camera_res_scale_factor"])
    if isinstance(datamanager.dataparser, NHTDataParserConfig):
        chosen |= datamanager.dataparser.chosen()
    if datamanager.feature_folder is not None:
        chosen["feature_folder"] = datamanager.feature_folder
    if config.max_num_iterations != AUTO:
        chosen["steps"] = config.max_num_iterations
    # nerfstudio computes with the seed before it calls us, so this one setting cannot be left open.
    if config.machine.seed != MachineConfig.seed or flag_given("--machine.seed"):
        chosen["seed"] = config.machine.seed
    return chosen
