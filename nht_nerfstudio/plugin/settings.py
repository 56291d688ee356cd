"""The settings of a whole run, as the trainer reads them. config.py binds them to the trainer."""

from dataclasses import dataclass, field
from typing import Any, Literal

from nerfstudio.configs.base_config import LocalWriterConfig, LoggingConfig, ViewerConfig
from tyro.conf import Suppress

from nht_nerfstudio.formats.run import VERSION
from nht_nerfstudio.plugin.auto import AUTO, Auto
from nht_nerfstudio.plugin.pipeline import NHTPipelineConfig
from nht_nerfstudio.plugin.progress import ProgressWriter
from nht_nerfstudio.plugin.workarounds.config_hooks import HookedTrainerConfig
from nht_nerfstudio.run.saving import SECONDS_PER_SAVE


def _default_logging() -> LoggingConfig:
    return LoggingConfig(local_writer=LocalWriterConfig(_target=ProgressWriter, enable=True), profiler="none")


def _default_viewer() -> ViewerConfig:
    """The viewer has no login, so it listens on this machine alone."""
    return ViewerConfig(websocket_host="127.0.0.1")


@dataclass
class RunSettings(HookedTrainerConfig):
    """The fields of config.yml. The trainer fills in those that the user leaves open."""

    pipeline: NHTPipelineConfig = field(default_factory=NHTPipelineConfig)
    logging: LoggingConfig = field(default_factory=_default_logging)
    viewer: ViewerConfig = field(default_factory=_default_viewer)
    vis: Literal["viewer", "wandb", "tensorboard", "comet", "viewer+wandb", "viewer+tensorboard", "viewer+comet"] = (
        "viewer"
    )
    """Where to show the run: in the viewer, in a logger, or in both."""
    effort: float = 1.0
    """How long you will wait, as a multiple of the usual time: 0.1 for a preview, 10 for a long run. Steps, primitives
    and resolution follow, unless their own flags set them."""
    max_num_iterations: int | Auto | None = AUTO
    """The length of the run in steps, including those before a resume. With auto it is the method's or the resumed
    run's, and None lets the capture decide."""
    seconds_per_save: float = SECONDS_PER_SAVE
    """Save a checkpoint after this many seconds of training. A GPU trains at least 20 times as long as a save takes."""
    steps_per_save: int = 0
    """Save a checkpoint at every multiple of this step, as well as by the clock. 0 turns this off."""
    steps_per_eval_batch: int = 0
    """Log the loss of one held-out photo at every multiple of this step. 0 turns this off."""
    steps_per_eval_all_images: int = 5000
    """Log the scores of all held-out photos at every multiple of this step. 0 turns this off."""
    preset: Suppress[str | None] = None
    """The method whose preset the run follows, whatever --method-name calls it. None stands for the method's name."""
    version: Suppress[int] = VERSION

    # These options of the stock trainer mean nothing here, so they are hidden.
    optimizers: Suppress[dict[str, Any]] = field(default_factory=dict)
    gradient_accumulation_steps: Suppress[dict[str, int]] = field(default_factory=dict)
    mixed_precision: Suppress[bool] = False
    use_grad_scaler: Suppress[bool] = False
    log_gradients: Suppress[bool] = False
    load_scheduler: Suppress[bool] = True
    prompt: Suppress[str | None] = None
