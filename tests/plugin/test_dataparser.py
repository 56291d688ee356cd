import subprocess
import sys

import cv2
import numpy as np
import pytest
import torch
from nerfstudio.data.dataparsers.nerfstudio_dataparser import NerfstudioDataParserConfig
from PIL import Image

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.plugin.dataparser import NHTDataParserConfig, seed_points
from nht_nerfstudio.plugin.dataset import NHTDataset
from tests.data import writers
from tests.data.writers import cloud, moved, ring_poses, write_colmap, write_photo, write_transforms

pytestmark = pytest.mark.filterwarnings("ignore:Using a non-tuple sequence")

POINT = np.array([0.9, -0.5, 2.0])  # The point is in the camera's frame, with OpenCV's axes.


def parse(root, split="train", **options):
    return NHTDataParserConfig(data=root, **options).setup().get_dataparser_outputs(split)


def opencv(*distortion):
    """Returns the normalised image point of POINT, for k1, k2, p1, p2, k3."""
    padded = np.pad(np.array(distortion, dtype=float), (0, 5 - len(distortion)))
    return cv2.projectPoints(POINT[None], np.zeros(3), np.zeros(3), np.eye(3), padded)[0].ravel()


def fisheye(*radial):
    angle = np.arctan2(np.hypot(*POINT[:2]), POINT[2])
    return POINT[:2] / np.hypot(*POINT[:2]) * angle * (1 + sum(k * angle ** (2 * i + 2) for i, k in enumerate(radial)))


def tangential(xy, along_x, along_y):
    p = np.array([along_x, along_y])
    return 2 * xy * (xy @ p) + (xy @ xy) * p


def fisheye624(*terms):
    xy = fisheye(*terms[:6])
    return xy + tangential(xy, *terms[6:8]) + np.reshape(terms[8:], (2, 2)) @ [xy @ xy, (xy @ xy) ** 2]


def assert_ray_hits(outputs, pixel, pose):
    """The ray through a pixel (x, y) of the first camera passes through POINT."""
    world = pose[:, :3] @ (POINT * (1, -1, -1)) + pose[:, 3]
    target = outputs.dataparser_scale * outputs.dataparser_transform.double().numpy() @ [*world, 1]
    ray = outputs.cameras[:1].generate_rays(0, coords=torch.tensor([[pixel[1], pixel[0]]], dtype=torch.float32))
    offset = target - ray.origins[0].numpy()
    np.testing.assert_allclose(ray.directions[0], offset / np.linalg.norm(offset), atol=1e-5)


ONE_FOCAL = (30, 16.5, 11.5)
TWO_FOCALS = (30, 31, 16.5, 11.5)
TERMS_624 = (0.1, -0.05, 0.04, 0.03, -0.1, 0.2, 0.01, -0.02, 0.015, 0.03, -0.01, 0.02)
LENSES = [
    ("SIMPLE_PINHOLE", ONE_FOCAL, (), opencv()),
    ("PINHOLE", TWO_FOCALS, (), opencv()),
    ("SIMPLE_RADIAL", ONE_FOCAL, (0.1,), opencv(0.1)),
    ("RADIAL", ONE_FOCAL, (0.1, -0.05), opencv(0.1, -0.05)),
    ("OPENCV", TWO_FOCALS, (0.1, -0.05, 0.01, 0.02), opencv(0.1, -0.05, 0.01, 0.02)),
    ("FULL_OPENCV", TWO_FOCALS, (0.1, -0.05, 0.01, 0.02, 0.07, 0, 0, 0), opencv(0.1, -0.05, 0.01, 0.02, 0.07)),
    ("SIMPLE_FISHEYE", ONE_FOCAL, (), fisheye()),
    ("FISHEYE", TWO_FOCALS, (), fisheye()),
    ("SIMPLE_RADIAL_FISHEYE", ONE_FOCAL, (0.1,), fisheye(0.1)),
    ("RADIAL_FISHEYE", ONE_FOCAL, (0.1, -0.05), fisheye(0.1, -0.05)),
    ("OPENCV_FISHEYE", TWO_FOCALS, (0.1, -0.05, 0.04, 0.2), fisheye(0.1, -0.05, 0.04, 0.2)),
    (
        "THIN_PRISM_FISHEYE",
        TWO_FOCALS,
        (0.1, -0.05, 0.01, 0.02, 0.04, 0.2, 0, 0),
        fisheye(0.1, -0.05, 0.04, 0.2) + tangential(fisheye(), 0.02, 0.01),
    ),
    ("RAD_TAN_THIN_PRISM_FISHEYE", TWO_FOCALS, TERMS_624, fisheye624(*TERMS_624)),
]


@pytest.mark.parametrize(("model", "pinhole", "distortion", "xy"), LENSES, ids=[lens[0] for lens in LENSES])
def test_a_known_point_lies_on_its_pixels_ray(tmp_path, model, pinhole, distortion, xy):
    """The camera has a map's coordinates, stands beside another kind, and is scaled by unequal ratios."""
    poses = moved(ring_poses(), np.eye(3), np.array([4.5e5, 5.4e6, 300]))
    cameras = [(model, 32, 24, pinhole + distortion), writers.PINHOLE]
    write_colmap(tmp_path, poses, cameras=cameras, points=cloud(0))
    outputs = parse(tmp_path, eval_interval=0, downscale_factor=2.5)
    assert (outputs.cameras.width[0], outputs.cameras.height[0]) == (13, 10)
    assert_ray_hits(outputs, (xy * pinhole[:-2] + pinhole[-2:]) * (13 / 32, 10 / 24), poses[0])


def test_equirectangular_rays(tmp_path):
    write_colmap(tmp_path, cameras=[("EQUIRECTANGULAR", 32, 16, (32, 16))])
    longitude = np.arctan2(POINT[0], POINT[2])
    latitude = np.arcsin(POINT[1] / np.linalg.norm(POINT))
    pixel = (16 + 16 * longitude / np.pi, 8 + 16 * latitude / np.pi)
    assert_ray_hits(parse(tmp_path, "val"), pixel, ring_poses()[0])


def test_orthographic_rays_follow_the_scenes_scale(tmp_path):
    write_transforms(tmp_path, camera_model="ORTHOPHOTO", fl_x=8, fl_y=9)
    assert_ray_hits(parse(tmp_path, "val"), POINT[:2] * (8, 9) + (16.5, 11.5), ring_poses()[0])


def test_seed_points_on_a_map_keep_their_precision(tmp_path):
    points, colors = cloud()
    shift = np.array([4.5e5, 5.4e6, 300])
    write_colmap(tmp_path, moved(ring_poses(height=0), np.eye(3), shift), points=(points + shift, colors))
    outputs = parse(tmp_path, "val")
    offsets = outputs.metadata["points3D_xyz"] - outputs.cameras.camera_to_worlds[0, :, 3]
    np.testing.assert_allclose(offsets, (points - ring_poses(height=0)[0, :, 3]) / 4, atol=1e-6)
    assert offsets.dtype == torch.float32
    assert torch.equal(outputs.metadata["points3D_rgb"], torch.from_numpy(colors))


@pytest.mark.parametrize(
    ("count", "interval", "train", "held_out"),
    [(10, 8, [1, 2, 3, 4, 5, 6, 7, 9], [0, 8]), (2, 0, [0, 1], [0, 1]), (1, 8, [0], [0])],
)
def test_held_out_photos(tmp_path, count, interval, train, held_out):
    write_colmap(tmp_path, ring_poses(count))
    for split, expected in (("train", train), ("val", held_out), ("test", held_out)):
        assert [int(path.stem) for path in parse(tmp_path, split, eval_interval=interval).image_filenames] == expected


def test_small_photos_stay_and_large_ones_shrink_with_one_notice(tmp_path, capsys):
    write_colmap(tmp_path)
    write_photo(tmp_path / "images/001.png", (8, 6))
    before = sorted(tmp_path.rglob("*"))
    parser = NHTDataParserConfig(data=tmp_path, max_image_size=16).setup()
    cameras = parser.get_dataparser_outputs("train").cameras
    parser.get_dataparser_outputs("val")
    assert (cameras.width.ravel().tolist(), cameras.fx.ravel().tolist()) == ([8, 16], [7.5, 15])
    assert capsys.readouterr().out.count("Downscaling 2 of 3 photos") == 1
    assert sorted(tmp_path.rglob("*")) == before


def test_held_out_photos_are_checked_before_training(tmp_path):
    write_colmap(tmp_path)
    write_photo(photo := tmp_path / "images/000.png", (24, 24))
    with pytest.raises(InputError, match=r"000\.png is 24x24"):
        parse(tmp_path)
    photo.unlink()
    with pytest.raises(InputError, match=r"000\.png is missing"):
        parse(tmp_path)


@pytest.mark.parametrize("option", [{"downscale_factor": 0}, {"max_image_size": 0}, {"eval_interval": 1}])
def test_bad_options(tmp_path, option):
    with pytest.raises(InputError, match=next(iter(option)).replace("_", "-")):
        parse(tmp_path, **option)


def test_blender_photos_keep_their_alpha_and_lie_on_white(tmp_path):
    writers.write_blender(tmp_path)
    dataset = NHTDataset(parse(tmp_path))
    assert dataset.get_numpy_image(0)[0, 0].tolist() == [255, 0, 0, 51]
    assert dataset[0]["image"][0, 0].tolist() == pytest.approx([1, 0.8, 0.8])


def test_the_dataset_gives_photos_and_masks_at_the_cameras_size(tmp_path):
    write_transforms(tmp_path, frames={1: {"mask_path": "mask.png"}})
    Image.fromarray(np.indices((48, 64))[1] >= 32).save(tmp_path / "mask.png")
    dataset = NHTDataset(parse(tmp_path), scale_factor=0.45)
    data = dataset.get_data(0, "uint8")
    assert data["image"].tolist() == [[[200, 100, 50]] * 14] * 10
    assert data["mask"].tolist() == [[[False]] * 7 + [[True]] * 7] * 10
    assert "mask" not in dataset[1]
    assert (dataset.cameras.fx[0].item(), dataset.cameras.fy[0].item()) == pytest.approx((30 * 14 / 32, 31 * 10 / 24))


def test_the_stock_dataparser_gets_seed_points_and_checks(tmp_path):
    write_transforms(tmp_path, ring_poses(4), ply_file_path="seed.ply")
    writers.write_ply(tmp_path / "seed.ply", *cloud())
    config = NerfstudioDataParserConfig(data=tmp_path, scale_factor=0.7, orientation_method="pca")
    outputs = config.setup().get_dataparser_outputs("train")
    transform = outputs.dataparser_transform.numpy()
    expected = (cloud()[0] @ transform[:, :3].T + transform[:, 3]) * outputs.dataparser_scale
    np.testing.assert_allclose(seed_points(config, outputs), expected, atol=1e-5)
    NHTDataset(outputs).files.check()
    (tmp_path / "images/002.png").unlink()
    with pytest.raises(InputError, match=r"002\.png is missing"):
        NHTDataset(outputs).files.check()
    write_transforms(tmp_path, ring_poses(4))
    assert seed_points(config, outputs) is None
    outputs.metadata["points3D_xyz"] = torch.ones(2, 3)
    assert seed_points(config, outputs).tolist() == [[1, 1, 1]] * 2


def test_the_entry_point_imports_no_reader_and_no_datamanager():
    script = "import sys, nht_nerfstudio.plugin.dataparser; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert [name for name in modules if "datamanager" in name or name in ("plyfile", "open3d", "pycolmap")] == []
