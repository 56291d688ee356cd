"""Comparing a baked PLY file, as a classic 2D renderer draws it, with the scene that it comes from."""

from benchmarks.sharing import classic
from tests.samples import psnr
from tests.scenes import make_camera


def likeness(scene, path, to_file, background=None):
    camera = make_camera(48, 36, focal=45, pose=scene.viewpoints[1].pose)
    expected = scene.render(camera, background=background)["rgb"].cpu()
    return psnr(classic.render(classic.read_splats(path), camera, to_file), expected)
