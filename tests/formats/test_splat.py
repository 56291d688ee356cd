"""PLY files of splats, as a classic 2D renderer reads them."""

from dataclasses import replace

import torch

from benchmarks.sharing import classic
from nht_nerfstudio.formats.splat import write_splats
from nht_nerfstudio.scene.similarity import similarity_from, transform_primitives
from tests.samples import psnr, sample
from tests.scenes import make_camera, random_pose, random_primitives


def test_harmonics_and_shapes_are_written_as_viewers_read_them(tmp_path):
    splats = random_primitives(random_pose(), count=300, features=48, size=0.05, distance=6)
    splats = splats.changed(features=splats.features / 4, scales=splats.scales.clamp(min=-3, max=-2))
    scene = replace(sample("sh"), primitives=splats)
    camera = make_camera(96, 72, focal=300)
    to_file = torch.column_stack([3 * random_pose(7)[:, :3], torch.ones(3)]).double()
    with (tmp_path / "a.ply").open("wb") as file:
        write_splats(file, transform_primitives(splats, similarity_from(to_file), textured=False))
    drawn = classic.render(classic.read_splats(tmp_path / "a.ply"), camera, to_file)
    expected = scene.render(camera)["rgb"]
    assert expected.std() > 0.2
    assert psnr(drawn, expected) > 33
