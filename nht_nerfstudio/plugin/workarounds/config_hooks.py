"""Checks that hang on the trainer's config, because nerfstudio calls nothing else of ours at those moments."""

from pathlib import Path
from typing import Any

import torch
from nerfstudio.configs.base_config import ViewerConfig
from nerfstudio.engine.trainer import TrainerConfig

from nht_nerfstudio.errors import InputError, exit_on_input_error
from nht_nerfstudio.formats.checkpoint import find_checkpoint, read_checkpoint
from nht_nerfstudio.plugin.processes import writes_files
from nht_nerfstudio.plugin.workarounds.command_line import flag_given
from nht_nerfstudio.plugin.workarounds.devices import check_machine
from nht_nerfstudio.plugin.workarounds.run_folder import claim
from nht_nerfstudio.training.ranks import rank_count


class HookedTrainerConfig(TrainerConfig):
    """Adds no fields. Beware that assigning `load_dir` can read a checkpoint and exit."""

    def print_to_terminal(self) -> None:
        """Prints nothing. The trainer prints a summary later, and saves every value in config.yml.

        Upstream: scripts/train.py, `main`, prints the config before the device and the capture have filled it in.
        """

    def set_experiment_name(self) -> None:
        """Names a run on a video or a zip after that file.

        Upstream: configs/experiment_config.py names it after the file's folder, which suits a transforms.json.
        """
        data = self.pipeline.datamanager.data
        if self.experiment_name is None and data is not None and data.is_file() and data.suffix.lower() != ".json":
            self.experiment_name: str | None = data.stem
        super().set_experiment_name()

    def save_config(self) -> None:
        """Checks the --machine flags, and writes config.yml. The trainer calls this again once all values are known.

        Upstream: scripts/train.py, `main`, calls this in every process that torchrun starts. It is also the last call
        to our code before `launch` starts the other processes.
        """
        with exit_on_input_error():
            check_machine(self.machine)
            if not writes_files(self.machine):
                return
            try:
                if rank_count() == 1:  # A rank that `launch` has started shares its parent's claim.
                    claim(self.get_base_dir())
                super().save_config()
            except OSError as error:
                raise InputError(
                    f"{self.get_base_dir()} cannot be written: {error.strerror}. Give another --output-dir."
                ) from None

    def __setattr__(self, name: str, value: Any) -> None:
        """Watches two fields that nerfstudio's tools replace after reading config.yml.

        An assignment should have no such effects, but nerfstudio offers no other hook. See the two methods below.
        """
        is_replacement = name in vars(self)
        if is_replacement and name == "viewer":
            self._keep_viewer_host(value)
        if is_replacement and name == "load_dir":
            self._check_own_checkpoint(value)
        super().__setattr__(name, value)

    def _keep_viewer_host(self, replacement: ViewerConfig) -> None:
        """Carries the run's own host over to the new viewer config, unless the user asks for another.

        Upstream: scripts/viewer/run_viewer.py, `RunViewer.main`, replaces the viewer config with its own, and starts
        the server straight away. Its default host is 0.0.0.0, and the viewer has no login.
        """
        has_stock_host = replacement.websocket_host == ViewerConfig.websocket_host
        if has_stock_host and not flag_given("--viewer.websocket-host"):
            replacement.websocket_host = self.viewer.websocket_host

    def _check_own_checkpoint(self, load_dir: Path | None) -> None:
        """Exits with one message if a tool is about to open a checkpoint that is missing, damaged or too new.

        Upstream: utils/eval_utils.py, `eval_setup`, points `load_dir` at the run's own checkpoints, and
        `eval_load_checkpoint` then calls `torch.load` with no check. The pipeline, which is set up in between, is not
        told the folder. `get_checkpoint_dir` cannot be the hook, since a new run calls it before it has saved.
        """
        has_started = self.timestamp != TrainerConfig.timestamp
        if load_dir is not None and has_started and load_dir == self.get_checkpoint_dir():
            with exit_on_input_error():
                read_checkpoint(find_checkpoint(load_dir, self.load_step), torch.device("cpu"))
