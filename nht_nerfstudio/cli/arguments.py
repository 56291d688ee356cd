"""What the commands share in reading their arguments."""

import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import tyro
from tyro.conf import arg

from nht_nerfstudio.errors import InputError

Source = Annotated[Path, arg(metavar="SOURCE")]
Colour = Annotated[tuple[float, float, float] | None, arg(metavar="R G B")]


def check_background(background: Colour) -> None:
    if background is not None and not all(0 <= value <= 1 for value in background):
        raise InputError(f"--background is {background}. It must be three numbers from 0 to 1.")


def run_subcommand(
    commands: dict[str, Callable[..., None]], prog: str, description: str | None, args: list[str]
) -> None:
    """Parses the arguments, and calls the function that they name. Its docstring is its help."""
    for command in commands.values():
        # tyro would keep the line breaks within an argument's description, on top of its own.
        command.__doc__ = re.sub(r"\n {8}", " ", inspect.getdoc(command) or "")
    tyro.extras.subcommand_cli_from_dict(commands, prog=prog, description=description, args=args)
