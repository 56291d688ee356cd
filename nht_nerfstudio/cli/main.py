"""The `nht` command. Each subcommand imports what it needs when it runs, so that --help is instant."""

import sys
from pathlib import Path

import tyro

from nht_nerfstudio.cli import image, semantics, sharing
from nht_nerfstudio.errors import exit_on_input_error


def demo(output_dir: Path = Path("outputs/demo"), steps: int = 2500) -> None:
    """Generate a small scene, train on it, score it, and leave a video and a side-by-side picture.

    Args:
        output_dir: Where everything goes.
        steps: The length of the training run.
    """
    from nht_nerfstudio.cli.demo import run_demo

    run_demo(output_dir, steps)


def doctor() -> None:
    """Report what is installed, and compare each usable back end with the reference."""
    from nht_nerfstudio.cli.doctor import run_doctor

    if not run_doctor():
        raise SystemExit(1)


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    with exit_on_input_error():
        if arguments[:1] == ["image"] and arguments[1:]:
            return image.run(arguments[1:])
        tyro.extras.subcommand_cli_from_dict(
            {"demo": demo, "doctor": doctor, **sharing.COMMANDS, **semantics.COMMANDS, **image.COMMANDS},
            prog="nht",
            description="Neural Harmonic Textures. Train with `ns-train nht`.",
            args=arguments,
        )
