"""Small stored files of each format. `make.py` makes them."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image

from nht_nerfstudio import load
from nht_nerfstudio.demo.capture import write_capture
from nht_nerfstudio.scene.scene import draw, start_views

FOLDER = Path(__file__).parent
NAMES = ("gaussian", "surfel", "triangle", "sh")
VARIANTS = ("cos", "relu", "identity")
IMAGES = ("light", "grey", "opaque")
CAPTURE = {"views": 17, "width": 48, "height": 36}


def write_sample_capture(folder):
    """What the samples were trained on. Its feature maps are stand-ins: each photo's colours at half size."""
    write_capture(folder, **CAPTURE)
    (folder / "maps").mkdir()
    for photo in (folder / "images").iterdir():
        np.save(folder / "maps" / photo.stem, np.array(Image.open(photo).reduce(2), np.float32) / 255)


def sample(name="gaussian"):
    return load(FOLDER / f"v1-{name}.nht", device="cpu")


def first_picture(scene):
    return draw(scene, next(start_views(scene, 48)))["rgb"].cpu()


def stored_picture(name, version=1):
    """What `first_picture` gave when the sample was made."""
    return torch.tensor(np.array(Image.open(FOLDER / f"v{version}-{name}.png"))) / 255


def psnr(first, second):
    return float(-10 * (first - second).square().mean().log10())
