"""nerfstudio's tools that ask for rays, not cameras."""

import numpy as np
import pytest
import torch
from nerfstudio.cameras.rays import RayBundle
from nerfstudio.scripts.render import RenderInterpolated, SpiralRender
from nerfstudio.utils.eval_utils import eval_setup
from plyfile import PlyData

from nht_nerfstudio.demo.world import surface_distances
from tests.runs import ns_export


@pytest.fixture(scope="module")
def pipeline(run):
    return eval_setup(run)[1]


def median_distance_from_the_truth(path, pipeline):
    vertices = PlyData.read(path)["vertex"]
    outputs = pipeline.datamanager.train_dataparser_outputs
    points = np.column_stack([vertices[axis] for axis in "xyz"])
    transform = outputs.dataparser_transform.numpy()
    in_world = (points / outputs.dataparser_scale - transform[:, 3]) @ transform[:, :3]
    assert len(points) > 1000
    return np.median(surface_distances(in_world)) * outputs.dataparser_scale


def test_a_cameras_rays_give_its_picture_in_any_order(pipeline):
    camera = pipeline.datamanager.eval_dataset.cameras[0]
    rays = camera.generate_rays(0)
    expected = pipeline.model.get_outputs_for_camera(camera)
    whole = pipeline.model.get_outputs_for_camera_ray_bundle(rays)
    order = torch.randperm(64 * 48, generator=torch.Generator().manual_seed(0))
    shuffled = pipeline.model(rays.flatten()[order])
    for name, image in expected.items():
        assert (whole[name] - image).abs().mean() < 2e-3, name
        assert (shuffled[name] - image.flatten(0, 1)[order]).abs().mean() < 2e-3, name


def test_rays_of_several_cameras_at_once(pipeline):
    cameras = pipeline.datamanager.eval_dataset.cameras
    bundles = [cameras.generate_rays(index) for index in range(3)]
    mixed = RayBundle(
        *(torch.cat([getattr(one, name) for one in bundles]) for name in ("origins", "directions", "pixel_area"))
    )
    expected = torch.cat([pipeline.model.get_outputs_for_camera(cameras[index])["rgb"] for index in range(3)])
    assert (pipeline.model(mixed)["rgb"] - expected).abs().mean() < 0.3 * expected.std()


def test_spiral_and_nearest_camera(run, tmp_path):
    images = {"image_format": "png", "output_format": "images"}
    SpiralRender(run, tmp_path / "spiral", seconds=0.25, **images).main()
    RenderInterpolated(run, tmp_path / "near", interpolation_steps=1, render_nearest_camera=True, **images).main()
    assert len(list((tmp_path / "spiral").iterdir())) == 6 and len(list((tmp_path / "near").iterdir())) == 2


def test_pointcloud(run, pipeline, tmp_path):
    ns_export().ExportPointCloud(run, tmp_path, num_points=10_000).main()
    assert median_distance_from_the_truth(tmp_path / "point_cloud.ply", pipeline) < 0.03


def test_poisson(run, pipeline, tmp_path):
    ns_export().ExportPoissonMesh(run, tmp_path, num_points=3000, texture_method="point_cloud").main()
    assert median_distance_from_the_truth(tmp_path / "poisson_mesh.ply", pipeline) < 0.04


def test_tsdf_with_a_texture(run, pipeline, tmp_path):
    options = {"resolution": 48, "target_num_faces": 2000, "unwrap_method": "custom", "downscale_factor": 1}
    ns_export().ExportTSDFMesh(run, tmp_path, **options).main()
    assert median_distance_from_the_truth(tmp_path / "tsdf_mesh.ply", pipeline) < 0.2
    assert (tmp_path / "material_0.png").stat().st_size > 10_000
