"""How near a mesh of the demo scene is to its true surfaces: python -m benchmarks.mesh RUN/config.yml

Distances are in the capture's units. Accuracy is from the mesh's vertices to the true surfaces. Completeness is from
the true points that the photos show to the nearest vertex.
"""

import tempfile
from pathlib import Path

import numpy as np
import trimesh
import tyro
from scipy.spatial import KDTree

from benchmarks.measure import RESULTS
from benchmarks.sharing_report import report, timed_export
from nht_nerfstudio import load
from nht_nerfstudio.demo.capture import ground_truth, orbit
from nht_nerfstudio.demo.world import surface_distances

NEAR = 0.05  # The room is 8.4 across, the box 0.9, and a pixel about 0.011 at the objects.


def main(
    config: Path,
    /,
    name: str | None = None,
    keep: Path | None = None,
    resolution: int | None = None,
    results: Path = RESULTS,
) -> None:
    """Prints a row of the table in docs/sharing.md, and writes mesh-NAME.json.

    Args:
        config: The config.yml of a run on the demo capture, or a .nht file of it.
        name: Of the run. By default its kind of primitive.
        keep: A folder to leave the mesh in.
        resolution: Of the mesh, if not the default.
        results: The folder for the JSON file.
    """
    scene = load(config)
    with tempfile.TemporaryDirectory() as temporary:
        path = (keep or Path(temporary)) / "mesh.glb"
        written, mesh = (
            timed_export(scene, path, resolution=resolution),
            trimesh.load(path, force="mesh", process=False),
        )
    accuracy = _summary(surface_distances(mesh.vertices))
    completeness = _summary(KDTree(mesh.vertices).query(_photographed_points())[0])

    name, faces = name or f"{scene.appearance.primitive}s", len(mesh.faces)
    quality = (
        f"distance: median {accuracy['median']:.3f}, mean {accuracy['mean']:.3f}; "
        f"{accuracy['share_near']:.0%} near, {completeness['share_near']:.0%} covered"
    )
    size, seconds = f"{written['bytes'] / 1e6:.1f} MB", f"{written['seconds']:.1f} s"
    row = (f"demo, {name}", "`.glb`", f"{faces:,} faces", size, quality, seconds)
    figures = {"primitives": len(scene), "faces": faces, **written, "near": NEAR}
    report(results / f"mesh-{name}.json", scene, {**figures, "accuracy": accuracy, "completeness": completeness}, [row])


def _photographed_points() -> np.ndarray:
    points = []
    for view in orbit(width=80, height=60):
        origin, directions = view.rays()
        points.append((origin + directions * ground_truth(view)[1].reshape(-1)).T)
    return np.concatenate(points)


def _summary(distances: np.ndarray) -> dict[str, float]:
    values = {"median": np.median(distances), "mean": distances.mean(), "share_near": (distances < NEAR).mean()}
    return {name: float(value) for name, value in values.items()}


if __name__ == "__main__":
    tyro.cli(main)
