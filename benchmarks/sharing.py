"""The size and quality of a run's exports: python -m benchmarks.sharing RUN/config.yml

Quality is the mean PSNR over the held-out photos. The PLY file is drawn by the classic renderer, not by ours.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import torch
import tyro
from nerfstudio.cameras.cameras import Cameras
from nerfstudio.utils.eval_utils import eval_setup
from torch import Tensor

from benchmarks import sharing_classic as classic
from nht_nerfstudio import load
from nht_nerfstudio.sharing.export import export
from nht_nerfstudio.sharing.frame import frame_for


def main(config: Path, /, keep: Path | None = None, steps: int | None = None) -> None:
    """Prints the figures of docs/sharing.md.

    Args:
        config: The config.yml of a run with perspective cameras.
        keep: A folder to leave the files in.
        steps: Of the bake, if not the default.
    """
    photos = [(camera, batch["image"]) for camera, batch in eval_setup(config)[1].datamanager.eval_dataloader]

    def psnr(draw: Callable[[Cameras], Tensor]) -> float:
        errors = torch.stack([(draw(camera).cpu() - photo).square().mean() for camera, photo in photos])
        return float(-10 * errors.log10().mean())

    scene = load(config)
    own = psnr(lambda camera: scene.render(camera)["rgb"])
    print(f"run: {len(scene):,} primitives of {scene.appearance.num_features} features, {own:.3f} dB")
    with tempfile.TemporaryDirectory() as temporary:
        folder = keep or Path(temporary)
        for name, compress in (("scene.nht", False), ("compressed.nht", True)):
            export(scene, folder / name, compress=compress)
            size, copy = (folder / name).stat().st_size, load(folder / name)
            score = psnr(lambda camera, copy=copy: copy.render(camera)["rgb"])
            print(f"{name}: {size / len(scene):.1f} bytes per primitive, {score:.3f} dB ({score - own:+.3f})")

        began = time.perf_counter(), time.process_time()
        export(scene, folder / "splats.ply", steps=steps)
        wall, processor = time.perf_counter() - began[0], time.process_time() - began[1]
        splats, to_file = classic.read_splats(folder / "splats.ply"), scene.to_capture.clone()
        to_file[:3, 3] -= to_file.new_tensor(frame_for(scene, "capture").offset or 0)
        score = psnr(lambda camera: classic.render(splats, camera.to("cpu"), to_file))
        print(
            f"splats.ply: {len(splats.means):,} splats ({len(splats.means) / len(scene):.2f} times), "
            f"{(folder / 'splats.ply').stat().st_size / 1e6:.1f} MB, {score:.3f} dB ({score - own:+.3f}), "
            f"baked in {wall:.0f} s ({processor:.0f} s of CPU, threads: {torch.get_num_threads()})"
        )


if __name__ == "__main__":
    tyro.cli(main)
