"""Makes the stored .nht files from the demo scene: python -m tests.samples.make

They stand for files that users hold. Once a format is released, add samples for the next and leave these as they are.
"""

import tempfile
from dataclasses import replace
from pathlib import Path

import torch
from PIL import Image

from nht_nerfstudio import load
from nht_nerfstudio.demo.capture import write_capture
from nht_nerfstudio.formats.portable import VERSION, write_nht
from nht_nerfstudio.scene.head import Head
from nht_nerfstudio.scene.scene import draw, start_views
from tests.runs import train

FLAGS = {
    "gaussian": {},
    "surfel": {"primitive": "surfel"},
    "triangle": {"primitive": "triangle", "initial-scale": 2},
    "sh": {"feature-encoding": "sh", "features-lr": 0.02},
}
SMALL = {"max-primitives": 250, "decoder-width": 16, "pixel-strides": 1}


def main():
    folder = Path(__file__).parent
    with tempfile.TemporaryDirectory() as work:
        write_capture(Path(work, "capture"), views=17, width=48, height=36)
        for name, settings in FLAGS.items():
            flags = [word for key, value in (SMALL | settings).items() for word in (f"--pipeline.model.{key}", value)]
            scene = load(train(Path(work, "capture"), Path(work, name), *flags, small=(), steps=400), device="cpu")
            if name == "gaussian":  # A stand-in for a trained head: only its place in the file matters.
                scene = replace(scene, head=Head(torch.arange(34.0).view(2, 17), torch.eye(17), "stand-in"))
            write_nht(folder / f"v{VERSION}-{name}.nht", scene)
            write_nht(folder / f"v{VERSION}-{name}-compressed.nht", scene, compress=True)
            picture = draw(scene, next(start_views(scene, 48)))["rgb"]
            Image.fromarray((255 * picture).round().byte().numpy()).save(folder / f"v{VERSION}-{name}.png")


if __name__ == "__main__":
    main()
