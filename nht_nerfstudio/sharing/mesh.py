"""A coloured mesh, by fusing rendered depth into Open3D's truncated signed distance field."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.render.cameras import CameraType
from nht_nerfstudio.render.lens import View
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.scene.scene import Scene, draw
from nht_nerfstudio.scene.similarity import Similarity
from nht_nerfstudio.scene.viewpoints import Viewpoint, as_pinhole, resized, views_of
from nht_nerfstudio.sharing.progress import progress
from nht_nerfstudio.sharing.survey import nearby, survey
from nht_nerfstudio.training.schedule import generator_for

RESOLUTION = 128
_RESOLUTIONS = range(8, 1025)
_VIEWS = 64
_PIXELS_PER_VOXEL = 3
_REACH = 3.0  # Depth is fused up to so many times the median.
_BAND = 4  # Voxels on each side of a surface.
_MIN_ACCUMULATION = 0.5
_MAX_SPREAD = 0.1  # Of a ray's hits, relative to its depth. A ray with more has met several surfaces.
_MIN_PIECE = 200  # Triangles.
_CUBE_FACES = ((0, 0, 0), (0, 90, 0), (0, 180, 0), (0, 270, 0), (90, 0, 0), (270, 0, 0))


class Mesh(NamedTuple):
    vertices: np.ndarray
    """[V, 3] in the scene's coordinates."""
    faces: np.ndarray
    """[F, 3], anticlockwise as the cameras see them."""
    colours: np.ndarray
    """[V, 3] sRGB from 0 to 1."""


def fuse(scene: Scene, resolution: int = RESOLUTION) -> Mesh:
    """`resolution` is the number of voxels between the cameras and what they see."""
    if resolution not in _RESOLUTIONS:
        raise InputError(f"--resolution is {resolution}. It must be from {_RESOLUTIONS[0]} to {_RESOLUTIONS[-1]}.")
    if len(scene) == 0:
        raise InputError("The scene has no primitives, so there is no surface to mesh. Cut less away.")
    open3d, around = _open3d(), survey(scene)
    unit, fusion = around.distance, open3d.pipelines.integration
    volume = fusion.ScalableTSDFVolume(1 / resolution, _BAND / resolution, fusion.TSDFVolumeColorType.RGB8)
    cameras = nearby(around, _VIEWS, scene.primitives.centres, generator_for(0))
    viewpoints = [face for camera in cameras for face in _pinholes(camera, resolution)]
    views = views_of(viewpoints, 2048, scene.decoder.device)
    for view, (optics, pose) in progress(zip(views, viewpoints, strict=True), len(viewpoints), "Fusing depth"):
        colours = (255 * draw(scene, view)["rgb"]).round().byte()
        images = (open3d.geometry.Image(image.cpu().numpy()) for image in (colours, _depth(scene, view) / unit))
        picture = open3d.geometry.RGBDImage.create_from_color_and_depth(*images, 1.0, _REACH, False)
        # Open3D has OpenCV's axes, and puts the pixels' centres at whole numbers.
        fx, fy, cx, cy = optics.intrinsics
        lens = open3d.camera.PinholeCameraIntrinsic(view.lens.width, view.lens.height, fx, fy, cx - 0.5, cy - 0.5)
        to_world = np.eye(4)
        to_world[:3] = np.column_stack([pose[:, :3].numpy() * (1, -1, -1), (pose[:, 3] - around.focus).numpy() / unit])
        volume.integrate(picture, lens, np.linalg.inv(to_world))
    mesh = _without_crumbs(volume.extract_triangle_mesh())
    vertices = np.asarray(mesh.vertices) * unit + around.focus.numpy()
    return Mesh(vertices, np.array(mesh.triangles), np.array(mesh.vertex_colors))


def write_mesh(file: BinaryIO, mesh: Mesh, to_file: Similarity, kind: str) -> None:
    """`kind` is obj or glb."""
    import trimesh

    colours = mesh.colours.clip(0, 1)
    if kind == "glb":  # glTF's vertex colours are linear.
        colours = np.where(colours <= 0.04045, colours / 12.92, ((colours + 0.055) / 1.055) ** 2.4)
    vertices = to_file(torch.from_numpy(mesh.vertices)).numpy()
    colours = np.rint(255 * colours).astype(np.uint8)
    trimesh.Trimesh(vertices, mesh.faces, vertex_colors=colours, process=False).export(file, kind)


def _open3d() -> ModuleType:
    try:
        import open3d
    except (ImportError, OSError) as error:
        raise InputError(
            f"A mesh needs Open3D, which does not load ({error}). On Debian, install libusb-1.0-0 and libgl1."
        ) from None
    return open3d


def _pinholes(viewpoint: Viewpoint, resolution: int) -> Iterator[Viewpoint]:
    """Open3D knows no other camera. A panorama becomes the six faces of a cube."""
    optics, pose = as_pinhole(viewpoint.optics), viewpoint.pose
    factor = min(_PIXELS_PER_VOXEL * resolution / abs(optics.intrinsics[0]), 2000 / max(optics.width, optics.height))
    faces = _CUBE_FACES if viewpoint.optics.kind is CameraType.EQUIRECTANGULAR else _CUBE_FACES[:1]
    for turn in torch.from_numpy(Rotation.from_euler("xyz", faces, degrees=True).as_matrix()).float():
        yield Viewpoint(resized(optics, factor), torch.column_stack([pose[:, :3] @ turn, pose[:, 3]]))


@torch.no_grad()
def _depth(scene: Scene, view: View) -> Tensor:
    """[H, W] along the camera's axis, and 0 where a ray does not meet one clear surface."""
    _, accumulation, surface = rasterize(scene.primitives, view, scene.appearance.shading, surface=True)
    assert surface is not None
    mean, square = surface[0] / accumulation, surface[4] / accumulation
    clear = (accumulation > _MIN_ACCUMULATION) & (square - mean.square() < (_MAX_SPREAD * mean).square())
    return (mean * -view.lens.directions[2]).where(clear, 0)


def _without_crumbs(mesh: Any) -> Any:
    if len(mesh.triangles) == 0:
        raise InputError(
            "The scene has no opaque surface that its start cameras see, so there is no mesh. "
            "Train it for longer, or export a .ply or .nht file."
        )
    piece_from_triangle, sizes, _ = map(np.asarray, mesh.cluster_connected_triangles())
    mesh.remove_triangles_by_mask(sizes[piece_from_triangle] < min(_MIN_PIECE, sizes.max()))
    return mesh.remove_unreferenced_vertices()
