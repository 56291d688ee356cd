"""2D images: `nht image encode` and `nht image decode`."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import tyro

from nht_nerfstudio.cli.arguments import run_subcommand
from nht_nerfstudio.console import progress, say
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.image.recipe import STEPS

In = Annotated[Path, tyro.conf.arg(metavar="IN")]
Out = Annotated[Path, tyro.conf.arg(metavar="OUT")]


def encode(
    source: In,
    output: Out,
    /,
    bpp: float | None = None,
    ratio: float | None = None,
    steps: int = STEPS,
    report: Path | None = None,
) -> None:
    """Fit a picture, and store it in a .nhti file of a given size.

    Args:
        source: A PNG, TIFF, JPEG, EXR or camera RAW file.
        output: The .nhti file to write.
        bpp: The most bits that the file may take for each pixel, such as 0.5.
        ratio: The file must be so many times smaller than the raw samples. Give either this or --bpp.
        steps: The number of steps of the fit. Fewer are quicker, and more give a better picture.
        report: A .png file to draw the mesh and the error in.
    """
    source = source.expanduser()
    output = _checked_output(output, (".nhti",), source)
    if report is not None:
        report = _checked_output(report, (".png",), source)

    from nht_nerfstudio.atomic import whole_file
    from nht_nerfstudio.image import codec, nhti
    from nht_nerfstudio.image.picture import psnr, squared_errors
    from nht_nerfstudio.image.picture_files import read_picture, write_picture
    from nht_nerfstudio.image.report import mesh_and_error
    from nht_nerfstudio.render.devices import best_device

    picture = read_picture(source)
    device = best_device()
    began = time.monotonic()
    budget = codec.budget_for(picture, bpp, ratio)
    height, width, _ = picture.samples.shape
    activity = f"Fitting {width}x{height} pixels on {device}"
    data = codec.encode(picture, budget, steps, device, lambda fit: progress(fit, steps, activity))
    with whole_file(output) as file:
        file.write(data)

    tone, texture = nhti.unpack(data, str(output))
    decoded = codec.draw(tone, texture)
    errors = squared_errors(decoded, picture.samples, tone)
    metric = "mu-law PSNR" if tone.linear else "PSNR"
    say(
        f"Wrote {output} in {time.monotonic() - began:.0f} s: {len(data):,} bytes, "
        f"{8 * len(data) / picture.pixels:.3f} bpp, ratio {picture.raw_bytes / len(data):.1f}, "
        f"{len(texture.mesh):,} vertices, {metric} {psnr(errors):.2f} dB."
    )
    if report is not None:
        write_picture(report, mesh_and_error(tone, texture, decoded, errors))
        say(f"Wrote {report}.")


def decode(
    source: In,
    output: Out,
    /,
    crop: Annotated[tuple[int, int, int, int] | None, tyro.conf.arg(metavar="LEFT TOP WIDTH HEIGHT")] = None,
    size: Annotated[tuple[int, int] | None, tyro.conf.arg(metavar="WIDTH HEIGHT")] = None,
) -> None:
    """Draw a .nhti file, or a part of it, at any resolution.

    Args:
        source: A .nhti file.
        output: A .png file, a .tif file of 16 bits, or an .exr file of linear light.
        crop: The part to draw, in the picture's pixels. The default is the whole picture.
        size: The size of the output, in pixels. The default is the size of the part that is drawn.
    """
    from nht_nerfstudio.image import codec
    from nht_nerfstudio.image.api import read_nhti
    from nht_nerfstudio.image.picture_files import WRITTEN_SUFFIXES, write_picture

    output = _checked_output(output, WRITTEN_SUFFIXES, source.expanduser())
    tone, texture = read_nhti(source)
    samples = codec.draw(tone, texture, crop, size)
    write_picture(output, samples, tone.white)
    height, width, _ = samples.shape
    say(f"Wrote {output} ({width}x{height}).")


def _checked_output(path: Path, suffixes: tuple[str, ...], source: Path) -> Path:
    """Checks that the file can be written. This comes before the work, so that none is lost."""
    path = path.expanduser()
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path} is not a kind of file that is written here. End its name in {' or '.join(suffixes)}.")
    try:
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if path.exists() and source.exists() and path.samefile(source):
            raise InputError(f"{path} is the input, which would be lost. Choose another name.")
        writable = not path.is_dir() and folder.is_dir() and os.access(folder, os.W_OK)
    except OSError:
        writable = False
    if not writable:
        raise InputError(f"{path} cannot be written. Choose a file in a folder that you can write to.")
    return path


def run(arguments: list[str]) -> None:
    """Runs the arguments that follow `nht image`. tyro's dictionaries of commands do not nest."""
    commands: dict[str, Callable[..., None]] = {"encode": encode, "decode": decode}
    run_subcommand(commands, prog="nht image", description=image.__doc__, args=arguments)


def image() -> None:
    """Compress a 2D picture with `nht image encode`, and draw it with `nht image decode`."""
    run(["--help"])


COMMANDS: dict[str, Callable[..., None]] = {"image": image}
