"""How near a mesh of the demo scene is to its true surfaces: python -m benchmarks.sharing_mesh RUN/config.yml"""

import tempfile
import time
from pathlib import Path

import numpy as np
import trimesh
import tyro
from scipy.spatial import KDTree

from nht_nerfstudio import load
from nht_nerfstudio.demo.capture import ground_truth, orbit
from nht_nerfstudio.demo.world import surface_distances
from nht_nerfstudio.sharing.export import export

NEAR = 0.05  # The room is 8.4 across, the box 0.9, and a pixel about 0.011 at the objects.


def main(source: Path, /, keep: Path | None = None) -> None:
    """Prints the distances in the capture's units.

    Args:
        source: A scene that was trained on the demo capture.
        keep: A folder to leave the mesh in.
    """
    scene = load(source)
    with tempfile.TemporaryDirectory() as temporary:
        path, began = (keep or Path(temporary)) / "mesh.glb", time.process_time()
        export(scene, path)
        seconds, mesh = time.process_time() - began, trimesh.load(path, force="mesh", process=False)
    print(f"{len(scene):,} {scene.appearance.primitive}s: {len(mesh.faces):,} faces, in {seconds:.0f} s of CPU")
    distances = surface_distances(mesh.vertices)
    print(
        f"vertices to the true surfaces: median {np.median(distances):.4f}, mean {distances.mean():.4f}, "
        f"{(distances < NEAR).mean():.1%} within {NEAR}"
    )
    seen = []
    for view in orbit(width=80, height=60):
        origin, directions = view.rays()
        seen.append((origin + directions * ground_truth(view)[1].reshape(-1)).T)
    gaps = KDTree(mesh.vertices).query(np.concatenate(seen))[0]
    print(
        f"photographed points to the vertices: median {np.median(gaps):.4f}, {(gaps < NEAR).mean():.1%} within {NEAR}"
    )


if __name__ == "__main__":
    tyro.cli(main)
