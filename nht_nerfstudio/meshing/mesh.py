"""A triangle mesh, and the tidying that every kind of mesh gets."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.system_libraries import naming_missing_packages

FACES = 100_000
_MIN_FACES = 100
_MIN_PIECE_SHARE = 0.02
_CONTRACTION = 1.0


class Mesh(NamedTuple):
    vertices: np.ndarray
    """[V, 3] positions in the scene's coordinates."""
    faces: np.ndarray
    """[F, 3] indices of vertices, anticlockwise from outside."""

    def with_faces(self, keep: np.ndarray) -> "Mesh":
        """Keeps the faces of a mask, and the vertices that they use."""
        used, faces = np.unique(self.faces[keep], return_inverse=True)
        return Mesh(self.vertices[used], faces.reshape(-1, 3))

    def face_vectors(self) -> np.ndarray:
        """Returns [F, 3] each face's normal times its area."""
        first, second, third = self.vertices[self.faces].transpose(1, 0, 2)
        return np.cross(second - first, third - first) / 2

    def vertex_normals(self) -> np.ndarray:
        sums = np.zeros((len(self.vertices), 3))
        np.add.at(sums, self.faces, self.face_vectors()[:, None])
        lengths = np.linalg.norm(sums, axis=1, keepdims=True)
        return np.where(lengths > 0, sums / np.maximum(lengths, 1e-300), (0, 0, 1))

    def is_watertight(self) -> bool:
        """Tells whether each edge is used exactly once in either direction."""
        starts, ends = self.faces.astype(np.int64).ravel(), self.faces[:, [1, 2, 0]].astype(np.int64).ravel()
        edges, reverses = np.sort(starts << 32 | ends), np.sort(ends << 32 | starts)
        return np.array_equal(edges, reverses) and bool(np.diff(edges).all())

    def without_fragments(self, min_share: float = _MIN_PIECE_SHARE) -> "Mesh":
        """Drops the connected pieces that have less than that share of the largest one's area."""
        pieces = self._pieces()
        areas = np.bincount(pieces, np.linalg.norm(self.face_vectors(), axis=1))
        return self.with_faces(areas[pieces] >= min_share * areas.max())

    def _pieces(self) -> np.ndarray:
        """Returns [F] the index of the connected piece that each face is in."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        starts, ends = self.faces[:, :2].ravel(), self.faces[:, 1:].ravel()
        edges = coo_array((np.ones(len(starts), bool), (starts, ends)), shape=(len(self.vertices),) * 2)
        return connected_components(edges, directed=False)[1][self.faces[:, 0]]


def check_faces(faces: int) -> None:
    if faces < _MIN_FACES:
        raise InputError(f"--faces is {faces}. It must be at least {_MIN_FACES}.")


def no_surface() -> InputError:
    return InputError(
        "The scene has no opaque surface that its start cameras see, so there is no mesh. "
        "Train it for longer, or export a .ply or .nht file."
    )


def decimated(mesh: Mesh, faces: int) -> Mesh:
    """Collapses edges by their quadric error (Garland and Heckbert, 1997), until at most that many faces are left."""
    import fast_simplification

    centre = mesh.vertices.mean(0)
    # The library's thresholds are absolute, and suit a mesh of about this size.
    size = np.abs(mesh.vertices - centre).max()
    vertices, triangles = (mesh.vertices - centre) / size, mesh.faces
    for aggression in (5, 7, 10):
        if len(triangles) > faces:
            vertices, triangles = fast_simplification.simplify(vertices, triangles, target_count=faces, agg=aggression)
    mesh = Mesh(vertices * size + centre, triangles)
    areas = np.linalg.norm(mesh.face_vectors(), axis=1)
    return mesh.with_faces(np.sort(np.argsort(-areas)[: min(faces, np.count_nonzero(areas))])).without_fragments()


def decimated_round(mesh: Mesh, faces: int, focus: np.ndarray, distance: float) -> Mesh:
    """Spends the faces on what lies near the focus, which cameras at that distance have seen best.

    Space is contracted round the focus meanwhile. A far piece then also counts as the fragment that it looks like.
    """
    offsets = (mesh.vertices - focus) / (_CONTRACTION * distance)
    contracted = offsets / (1 + np.linalg.norm(offsets, axis=1, keepdims=True))
    vertices, triangles = decimated(Mesh(contracted, mesh.faces).without_fragments(), faces)
    offsets = vertices / (1 - np.linalg.norm(vertices, axis=1, keepdims=True)).clip(min=0.01)
    return Mesh(focus + _CONTRACTION * distance * offsets, triangles)


def import_open3d() -> ModuleType:
    try:
        with naming_missing_packages():
            import open3d
    except (ImportError, OSError) as error:
        raise InputError(f"A mesh needs Open3D, which does not load ({error}). Install it again.") from None
    return open3d
