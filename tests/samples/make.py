"""Makes the stored files from the demo scene: python -m tests.samples.make [--only nht|run]

They stand for files that users hold. Once a format is released, add samples for the next and leave these as they are.
"""

import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Literal

import torch
import tyro
from PIL import Image

from nht_nerfstudio import load
from nht_nerfstudio.demo.capture import write_capture
from nht_nerfstudio.formats import checkpoint, portable
from nht_nerfstudio.formats.run import checkpoint_of_run
from nht_nerfstudio.scene.head import Head
from tests.runs import train
from tests.samples import CAPTURE, FOLDER, first_picture

FLAGS = {
    "gaussian": {},
    "surfel": {"primitive": "surfel"},
    "triangle": {"primitive": "triangle", "initial-scale": 2},
    "sh": {"feature-encoding": "sh", "features-lr": 0.02},
}
SMALL = {"max-primitives": 250, "decoder-width": 16, "pixel-strides": 1}


def main(only: Literal["nht", "run"] | None = None):
    before = Path.cwd()
    with tempfile.TemporaryDirectory() as work:
        os.chdir(work)  # So that config.yml holds relative paths alone.
        try:
            write_capture(Path("capture"), **CAPTURE)
            if only != "run":
                make_portable_files()
            if only != "nht":
                make_run()
        finally:
            os.chdir(before)


def make_portable_files():
    for name, settings in FLAGS.items():
        scene, stem = load(trained(name, settings), device="cpu"), f"v{portable.VERSION}-{name}"
        if name == "gaussian":  # A stand-in for a trained head: only its place in the file matters.
            scene = replace(scene, head=Head(torch.arange(34.0).view(2, 17), torch.eye(17), "stand-in"))
        portable.write_nht(FOLDER / f"{stem}.nht", scene)
        portable.write_nht(FOLDER / f"{stem}-compressed.nht", scene, compress=True)
        save_picture(scene, FOLDER / f"{stem}.png")


def make_run():
    config, folder = trained("outputs", {"max-primitives": 150, "num-features": 16}), f"v{checkpoint.VERSION}-run"
    shutil.rmtree(FOLDER / folder, ignore_errors=True)
    for path in (config, checkpoint_of_run(config)):
        copy = FOLDER / folder / path.relative_to(config.parent)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)
    save_picture(load(config, device="cpu"), FOLDER / f"{folder}.png")


def trained(output, settings):
    flags = [word for key, value in (SMALL | settings).items() for word in (f"--pipeline.model.{key}", value)]
    return train("capture", output, *flags, small=(), steps=400)


def save_picture(scene, path):
    Image.fromarray((255 * first_picture(scene)).round().byte().numpy()).save(path)


if __name__ == "__main__":
    tyro.cli(main)
