"""The settings of a whole run: what config.yml holds."""

from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from nerfstudio.configs.base_config import LocalWriterConfig, LoggingConfig, ViewerConfig
from nerfstudio.engine.trainer import TrainerConfig
from tyro.conf import Suppress

from nht_nerfstudio.errors import InputError, exit_on_input_error, refuse_newer
from nht_nerfstudio.formats.checkpoint import find_checkpoint, read_checkpoint
from nht_nerfstudio.formats.run import VERSION
from nht_nerfstudio.plugin.console import flag_given
from nht_nerfstudio.plugin.pipeline import NHTPipelineConfig
from nht_nerfstudio.plugin.processes import check_machine, writes_files
from nht_nerfstudio.plugin.progress import ProgressWriter
from nht_nerfstudio.plugin.trainer import NHTTrainer


def _logging() -> LoggingConfig:
    return LoggingConfig(local_writer=LocalWriterConfig(_target=ProgressWriter, enable=True), profiler="none")


@dataclass
class NHTTrainerConfig(TrainerConfig):
    """A run of Neural Harmonic Textures."""

    _target: type = field(default_factory=lambda: NHTTrainer)
    pipeline: NHTPipelineConfig = field(default_factory=NHTPipelineConfig)
    logging: LoggingConfig = field(default_factory=_logging)
    viewer: ViewerConfig = field(default_factory=lambda: ViewerConfig(websocket_host="127.0.0.1"))
    vis: Literal["viewer", "wandb", "tensorboard", "comet", "viewer+wandb", "viewer+tensorboard", "viewer+comet"] = (
        "viewer"
    )
    """Where the run shows itself."""
    max_num_iterations: int | None = 30_000
    """The length of the run in steps, resumed ones included. None lets the capture decide."""
    seconds_per_save: float = 45.0
    """Save a checkpoint after this much training. On a GPU, after 20 times as long as a save takes if that is more."""
    steps_per_save: int = 0
    """Also save at every multiple of this step. 0 for never."""
    steps_per_eval_batch: int = 0
    """Steps between logging the loss of a held-out photo. 0 for never."""
    steps_per_eval_all_images: int = 5000
    """Steps between logging the scores of all held-out photos. 0 for never."""
    version: Suppress[int] = VERSION

    # The stock trainer's options that mean nothing here.
    optimizers: Suppress[dict[str, Any]] = field(default_factory=dict)
    gradient_accumulation_steps: Suppress[dict[str, int]] = field(default_factory=dict)
    mixed_precision: Suppress[bool] = False
    use_grad_scaler: Suppress[bool] = False
    log_gradients: Suppress[bool] = False
    load_scheduler: Suppress[bool] = True
    prompt: Suppress[str | None] = None

    def print_to_terminal(self) -> None:
        """Some values are not known yet. The trainer prints a summary, and saves them all in config.yml."""

    def save_config(self) -> None:
        """ns-train calls this before it starts any other process, and the trainer again once all values are known."""
        with exit_on_input_error():
            check_machine(self.machine)
            try:
                if writes_files(self.machine):
                    super().save_config()
            except OSError as error:
                raise InputError(
                    f"{self.get_base_dir()} cannot be written: {error.strerror}. Give another --output-dir."
                ) from None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Called when config.yml is read."""
        with exit_on_input_error():
            refuse_newer("config.yml", state.get("version", VERSION), VERSION)
        self.__dict__.update(state)

    def __setattr__(self, name: str, value: Any) -> None:
        """nerfstudio's tools replace two fields after reading config.yml, and offer no other hook at those points."""
        if name in vars(self):
            if name == "viewer" and value.websocket_host == ViewerConfig.websocket_host:
                # ns-viewer's default is every interface, with no login.
                if not flag_given("--viewer.websocket-host"):
                    value.websocket_host = self.viewer.websocket_host
            elif (
                name == "load_dir" and self.timestamp != TrainerConfig.timestamp and value == self.get_checkpoint_dir()
            ):
                # They go on to read the checkpoint without a check.
                with exit_on_input_error():
                    read_checkpoint(find_checkpoint(value, self.load_step), torch.device("cpu"))
        super().__setattr__(name, value)
