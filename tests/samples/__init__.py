"""Small scenes that were trained on the demo capture. `make.py` makes them."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image

from nht_nerfstudio import load
from nht_nerfstudio.scene.scene import draw, start_views

FOLDER = Path(__file__).parent
NAMES = ("gaussian", "surfel", "triangle", "sh")
CAPTURE = {"views": 17, "width": 48, "height": 36}


def sample(name="gaussian"):
    return load(FOLDER / f"v1-{name}.nht", device="cpu")


def first_picture(scene):
    return draw(scene, next(start_views(scene, 48)))["rgb"].cpu()


def stored_picture(name):
    """What `first_picture` gave when the sample was made."""
    return torch.tensor(np.array(Image.open(FOLDER / f"v1-{name}.png"))) / 255


def psnr(first, second):
    return float(-10 * (first - second).square().mean().log10())
