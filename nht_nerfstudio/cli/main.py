"""The `nht` command. Each subcommand imports what it needs when it runs, so that --help is instant."""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import tyro

from nht_nerfstudio.cli import image, semantics
from nht_nerfstudio.cli.arguments import run_subcommand
from nht_nerfstudio.cli.export import export
from nht_nerfstudio.cli.render import render
from nht_nerfstudio.cli.view import view
from nht_nerfstudio.errors import exit_on_input_error
from nht_nerfstudio.system_libraries import naming_missing_packages


def demo(
    output_dir: Path = Path("outputs/demo"), steps: int = 2500, from_video: tyro.conf.FlagCreatePairsOff[bool] = False
) -> None:
    """Generate a small scene, train on it, score it, and leave a video and a side-by-side picture.

    Args:
        output_dir: The folder for the scene, the run, the video and the picture.
        steps: The number of training steps.
        from_video: Film the scene and find the poses from that video, as for your own footage.
    """
    from nht_nerfstudio.cli.demo import run_demo

    run_demo(output_dir, steps, from_video)


def train(
    data: Annotated[Path, tyro.conf.arg(metavar="DATA")], /, effort: float = 1.0, output_dir: Path = Path("outputs")
) -> None:
    """Train as `ns-train nht` does, but start at once, open no viewer, and end by writing the web page.

    Args:
        data: A video, a folder of photos, or a capture with poses.
        effort: How long you will wait, as a multiple of the usual time: 0.1 for a preview, 10 for a long run.
        output_dir: The folder under which the run gets its own.
    """
    from nht_nerfstudio.cli.train import run_training

    run_training(data.expanduser(), effort, output_dir.expanduser())


def poses(
    source: Annotated[Path, tyro.conf.arg(metavar="SOURCE")], output: Annotated[Path, tyro.conf.arg(metavar="OUT")], /
) -> None:
    """Find the camera poses of a video or of photos, and write an ordinary COLMAP capture.

    Args:
        source: A video, a folder of photos or videos of one scene, or a zip of them.
        output: A new or empty folder, for images/, sparse/0 and poses.json.
    """
    from nht_nerfstudio.sfm.sources import write_poses

    write_poses(source.expanduser(), output.expanduser())


def doctor(report: Path | None = None) -> None:
    """Report what is installed, and compare each usable back end with the reference.

    Args:
        report: Also time each stage of a step and of a picture, and write everything to this text file.
    """
    from nht_nerfstudio.cli.doctor import run_doctor

    if not run_doctor(None if report is None else report.expanduser()):
        raise SystemExit(1)


COMMANDS: dict[str, Callable[..., None]] = {
    "demo": demo,
    "doctor": doctor,
    "train": train,
    "poses": poses,
    "export": export,
    "view": view,
    "render": render,
    **semantics.COMMANDS,
    **image.COMMANDS,
}


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:
        arguments = sys.argv[1:]
    # Importing nerfstudio makes a new torch warn of this, about which the user can do nothing.
    warnings.filterwarnings("ignore", message="`torch.jit.script` is deprecated")
    with exit_on_input_error(), naming_missing_packages():
        # `nht image` has subcommands of its own, and parses them itself.
        if len(arguments) > 1 and arguments[0] == "image":
            image.run(arguments[1:])
            return
        run_subcommand(
            COMMANDS,
            prog="nht",
            description="Neural Harmonic Textures. `ns-train nht` is the full way to train.",
            args=arguments,
        )
