"""The pipeline: the capture and the model, as ns-eval, ns-render and ns-viewer open them."""

import os
import shutil
import tempfile
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import torch
from nerfstudio.pipelines.base_pipeline import VanillaPipeline, VanillaPipelineConfig

from nht_nerfstudio.errors import exit_on_input_error
from nht_nerfstudio.formats.checkpoint import parse_checkpoint
from nht_nerfstudio.plugin.console import say
from nht_nerfstudio.plugin.datamanager import NHTDataManager, NHTDataManagerConfig
from nht_nerfstudio.plugin.model import NHTModel, NHTModelConfig
from nht_nerfstudio.render.devices import cuda_obstacle


@dataclass
class NHTPipelineConfig(VanillaPipelineConfig):
    """The data and the model."""

    _target: type = field(default_factory=lambda: NHTPipeline)
    datamanager: NHTDataManagerConfig = field(default_factory=NHTDataManagerConfig)
    model: NHTModelConfig = field(default_factory=NHTModelConfig)


class NHTPipeline(VanillaPipeline):
    datamanager: NHTDataManager
    model: NHTModel

    def __init__(self, config: NHTPipelineConfig, device: torch.device | str, test_mode: str = "val", **_: Any) -> None:
        # nerfstudio's tools ask for CUDA whenever torch sees a card.
        if torch.device(device).type == "cuda" and cuda_obstacle():
            device = "cpu"
        if (
            test_mode == "inference"
        ):  # As ns-export gaussian-splat opens it. The viewer must not take it for splatfacto.
            from nht_nerfstudio.plugin.splat_model import with_splats

            config = replace(config, model=with_splats(config.model))
        with exit_on_input_error():
            super().__init__(config, device, test_mode)
        if test_mode != "val":
            _offer_ffmpeg()

    def load_pipeline(self, loaded_state: dict[str, Any], step: int) -> None:
        self.model.scene = parse_checkpoint(loaded_state, step, self.device).scene

    def get_average_eval_image_metrics(self, *args: Any, **kwargs: Any) -> dict[str, float]:
        if not self.datamanager.held_out:
            say("This run held no photo out, so these scores are of photos that it trained on.")
        with exit_on_input_error():
            return super().get_average_eval_image_metrics(*args, **kwargs)


@cache
def _offer_ffmpeg() -> tempfile.TemporaryDirectory[str] | None:
    """ns-render looks for `ffmpeg` on PATH. If there is none, imageio-ffmpeg's goes last there, under that name."""
    if shutil.which("ffmpeg"):
        return None
    import imageio_ffmpeg

    try:
        program = Path(imageio_ffmpeg.get_ffmpeg_exe())
    except RuntimeError:  # It ships none for this platform, and ns-render will say that one is needed.
        return None
    folder = tempfile.TemporaryDirectory(prefix="nht-ffmpeg-")
    if os.name == "nt":
        shutil.copy(program, Path(folder.name, "ffmpeg.exe"))
    else:
        Path(folder.name, "ffmpeg").symlink_to(program)
    os.environ["PATH"] = os.pathsep.join([os.environ.get("PATH", os.defpath), folder.name])
    return folder
