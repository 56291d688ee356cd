"""`nht train`: the run of `ns-train nht`, with no viewer and none of nerfstudio's trainer, and then its page."""

import shlex
import signal
from contextlib import closing
from datetime import datetime
from pathlib import Path

from nht_nerfstudio.cli.export import export
from nht_nerfstudio.console import say
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.locks import writing_alone
from nht_nerfstudio.render.devices import best_device
from nht_nerfstudio.render.native import threads_to_kernels
from nht_nerfstudio.run.budget import check_effort
from nht_nerfstudio.run.config_file import write_config, write_dataparser_transform
from nht_nerfstudio.run.pace import TrainingStatus
from nht_nerfstudio.run.run import Run, start_run
from nht_nerfstudio.run.saving import CheckpointSaver
from nht_nerfstudio.run.settings import Request
from nht_nerfstudio.run.signals import StopSignals
from nht_nerfstudio.run.supervision import STEPS_PER_CHECK, Supervisor
from nht_nerfstudio.sfm.sources import capture_for


def run_training(data: Path, effort: float, output_dir: Path) -> None:
    check_effort(effort)
    request = Request(device_type=best_device().type, effort=effort)
    name = _experiment_name(data)
    folder = output_dir / name / request.method / f"{datetime.now():%Y-%m-%d_%H%M%S}"
    capture = capture_for(data, [output_dir])
    try:
        run = start_run(capture, request)
    except KeyboardInterrupt:
        raise SystemExit(128 + signal.SIGINT) from None
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Give another --output-dir.") from None

    with writing_alone(folder, wait=False), closing(run):
        write_config(folder, data, capture, request, run.settings)
        write_dataparser_transform(folder, run.scene.to_capture)
        say(run.describe())
        places = shlex.join(["--data", str(capture), "--output-dir", str(output_dir), f"--experiment-name={name}"])
        _train(run, folder, resuming_command=f"run ns-train nht {places}")
        say(f"The run's config is {folder / 'config.yml'}. Next comes its page.")
    run.release()
    export(folder / "config.yml", folder / f"{name}.html")


def _train(run: Run, folder: Path, resuming_command: str) -> None:
    saver = CheckpointSaver(folder / "nerfstudio_models")
    supervisor = Supervisor(run, saver)
    status = TrainingStatus()
    signals = StopSignals()
    with threads_to_kernels(), signals.caught(lambda: None):
        while not run.is_finished and signals.received is None:
            loss = supervisor.step()
            if run.steps_taken % STEPS_PER_CHECK == 0:
                steps = run.settings.schedule.steps
                status.show_step(run.steps_taken, steps, supervisor.seconds_left, float(loss.psnr), len(run.scene))
            if saver.is_due():
                saver.save(run, is_stopping=False)
        if run.is_finished:
            supervisor.conclude(folder)
        else:
            supervisor.stop(resuming_command)
    signals.exit_if_received()


def _experiment_name(data: Path) -> str:
    """A transforms.json is named after its folder, as it is by ns-train."""
    data = data.absolute()
    return (data.parent if data.suffix.lower() == ".json" else data).stem.strip(".") or "unnamed"
