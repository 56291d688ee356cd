"""How near a mesh of the demo scene is to its true surfaces.

Distances are in the capture's units. Accuracy is from the mesh's vertices to the true surfaces. Completeness is from
the true points that the photos show to the nearest vertex.
"""

from pathlib import Path

import numpy as np
import trimesh
from scipy.spatial import KDTree

from benchmarks.harness.results import Row
from benchmarks.harness.running import output_folder, report
from benchmarks.harness.subjects import subject
from benchmarks.sharing.timed_export import timed_export
from nht_nerfstudio import load
from nht_nerfstudio.demo.capture import ground_truth, orbit
from nht_nerfstudio.demo.world import surface_distances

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
    surface = trimesh.load(path, force="mesh", process=False)
    distances_to_mesh, _ = KDTree(surface.vertices).query(_photographed_points())
    row = {
        "run": name,
        "primitives": len(scene),
        "faces": len(surface.faces),
        **cost,
        "near": NEAR,
        **_summary("accuracy", surface_distances(surface.vertices)),
        **_summary("completeness", distances_to_mesh),
    }
    report(f"mesh-{name}", [row])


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
