"""How good a mesh is: against the demo scene's true surfaces, and in three.js against a capture's photos.

Distances are in the capture's units. Accuracy is from the mesh to the true surfaces, and completeness from the true
points that the photos show to the mesh. Each is taken for the mesh's vertices, and for its whole surface: a decimated
mesh has few vertices where it is flat.
"""

from pathlib import Path

import numpy as np
import trimesh
from PIL import Image
from scipy.spatial import KDTree

from benchmarks.harness.captures import open_capture
from benchmarks.harness.results import Row
from benchmarks.harness.running import output_folder, report
from benchmarks.harness.subjects import subject
from benchmarks.sharing.timed_export import timed_export
from nht_nerfstudio import load
from nht_nerfstudio.demo.capture import ground_truth, orbit
from nht_nerfstudio.demo.world import surface_distances
from nht_nerfstudio.exports.coordinates import frame_for
from nht_nerfstudio.render.cameras import optics_of, pose_of
from nht_nerfstudio.scene.similarity import transform_viewpoint
from nht_nerfstudio.scene.viewpoints import Viewpoint
from tests.exports.three import draw_mesh_with_three, open_three
from tests.exports.validator import validation_errors

_SURFACE_SAMPLES = 3_000_000
NEAR = 0.05  # The room is 8.4 across, the box 0.9, and a pixel about 0.011 at the objects.


@subject
def mesh(config: Path, /, name: str | None = None, resolution: int | None = None) -> None:
    """The distance between a mesh of the demo scene and its true surfaces.

    Args:
        config: The config.yml of a run on the demo capture, or a .nht file of it.
        name: The run's name in the report. The default is its kind of primitive.
        resolution: The mesh's resolution. The default is that of the export.
    """
    scene = load(config)
    name = name or f"{scene.appearance.primitive}s"
    path = output_folder() / f"{name}.glb"
    cost = timed_export(scene, path, resolution=resolution)
    (surface,) = trimesh.load(path, process=False).geometry.values()
    surface = trimesh.Trimesh(surface.vertices, surface.faces)  # This joins the vertices along the atlas's seams.
    samples, _ = trimesh.sample.sample_surface(surface, _SURFACE_SAMPLES, seed=0)
    distances_to_surface, _ = KDTree(samples).query(_photographed_points())
    distances_to_mesh, _ = KDTree(surface.vertices).query(_photographed_points())
    row = {
        "run": name,
        "primitives": len(scene),
        "faces": len(surface.faces),
        **cost,
        "near": NEAR,
        **_summary("accuracy", surface_distances(surface.vertices)),
        **_summary("completeness", distances_to_mesh),
        **_summary("surface accuracy", surface_distances(samples[::10])),
        **_summary("surface completeness", distances_to_surface),
    }
    report(f"mesh-{name}", [row])


@subject
def textured_mesh(data: Path, source: Path, /) -> None:
    """A scene's .glb file in three.js, over white, against the held-out photos of its capture of pinhole cameras."""
    scene = load(source, device="cpu")
    path = output_folder() / f"{data.name}.glb"
    cost = timed_export(scene, path)
    upright = frame_for(scene, "capture", y_up=True).to_file
    scores = []
    with open_three() as page:
        for camera, batch in open_capture(data).eval_dataloader:
            optics, pose = transform_viewpoint(Viewpoint(optics_of(camera), pose_of(camera)), upright)
            drawn = draw_mesh_with_three(page, path, optics, pose)
            scores.append(float(-10 * (drawn - batch["image"]).square().mean().log10()))
    Image.fromarray((255 * drawn).byte().numpy()).save(path.with_suffix(".png"))
    row = {"capture": data.name, "psnr": float(np.mean(scores)), "validator's errors": len(validation_errors(path))}
    report(f"textured-mesh-{data.name}", [row | cost])


def _photographed_points() -> np.ndarray:
    points = []
    for view in orbit(width=80, height=60):
        rays = view.rays()
        distances = ground_truth(view).distances.reshape(-1)
        points.append((rays.origin + rays.directions * distances).T)
    return np.concatenate(points)


def _summary(metric: str, distances: np.ndarray) -> Row:
    return {
        f"{metric}_median": float(np.median(distances)),
        f"{metric}_mean": float(distances.mean()),
        f"{metric}_share_near": float((distances < NEAR).mean()),
    }
