"""What the page needs to move its camera: the start cameras, the tour, and the bounds of a visit."""

import base64
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nht_nerfstudio.novel_views.extent import fitting_focal, measure_extent
from nht_nerfstudio.novel_views.visit import Place, Visit, plan_visit, round_trip, subject_tangents
from nht_nerfstudio.novel_views.walls import find_walls
from nht_nerfstudio.render.cameras import CameraType
from nht_nerfstudio.scene.presentation import Shot
from nht_nerfstudio.scene.scene import Scene

# The picture is good within this share of the distance to what is near from a camera, and this angle from its axis.
_REACH: dict[Place, float] = {"object": 1.0, "room": 0.7, "walk": 0.4, "survey": 0.7}
_DEGREES: dict[Place, float] = {"object": 30, "room": 35, "walk": 35, "survey": 45}
# A clearance is stored as a byte, in this share of a voxel.
_CLEARANCE_STEP = 1 / 16


def visit_description(scene: Scene) -> dict[str, Any]:
    """Returns the `Visit` of app/scene/contents.js."""
    extent = measure_extent(scene)
    visit = plan_visit(scene, extent)
    shown = scene.presentation
    cameras = [_start_camera(visit, index) for index in range(len(extent.viewpoints))]
    chosen = [*shown.stops, shown.opening] if shown.opening else shown.stops
    return {
        "place": visit.place,
        "up": extent.up.tolist(),
        "unit": extent.distance,
        "cameras": cameras + list(map(_camera, chosen)),
        "opening": len(cameras) + len(shown.stops) if shown.opening else 0,
        "tour": [len(cameras) + stop for stop in range(len(shown.stops))] or _tour(visit),
        "chosenStops": len(shown.stops),
        "bounds": _bounds(scene, visit, [shot.pose for shot in chosen]),
        "labels": [label._asdict() for label in shown.labels],
        "lengthUnit": shown.unit,
        "lengthScale": float(scene.to_capture[:3, 0].norm()),
    }


def _tour(visit: Visit) -> list[int]:
    """A walk, or rooms, are toured along the path and back. A short cut might pass through a wall."""
    extent = visit.extent
    if visit.place in ("object", "survey"):
        return round_trip(extent)
    order = torch.cdist(extent.poses[:, :, 3], visit.path[:, :, 3]).argmin(1).argsort(stable=True).tolist()
    if (visit.path[0, :, 3] - visit.path[-1, :, 3]).norm() > visit.near:
        order += order[-2:0:-1]
    first = order.index(0)
    return order[first:] + order[:first]


def _bounds(scene: Scene, visit: Visit, chosen: list[Tensor]) -> dict[str, Any]:
    """A view that the author has chosen counts as filmed."""
    poses = torch.stack([*visit.path, *visit.extent.poses, *chosen])
    reach = _REACH[visit.place] * visit.near
    if len(visit.path) > 1:  # A visitor must get from each camera to the next.
        reach = max(reach, 0.7 * float(visit.path[:, :, 3].diff(dim=0).norm(dim=1).quantile(0.9)))
    walls = find_walls(scene.primitives, poses[:, :, 3], 1.3 * reach)
    clearances = (walls.clearances / _CLEARANCE_STEP).round().astype(np.uint8)
    return {
        "positions": poses[:, :, 3].tolist(),
        "backs": poses[:, :, 2].double().round(decimals=3).tolist(),
        "reach": reach,
        "angle": math.radians(_DEGREES[visit.place]),
        "walls": {
            "corner": walls.corner.tolist(),
            "voxel": walls.voxel,
            "shape": clearances.shape,
            "step": _CLEARANCE_STEP,
            "clearances": base64.b64encode(clearances.tobytes()).decode(),
        },
    }


def _start_camera(visit: Visit, index: int) -> dict[str, Any]:
    optics, pose = visit.extent.viewpoints[index]
    distance = float(visit.extent.distances[index])
    _, fy, _, _ = optics.intrinsics
    vertical_focal = abs(fy)
    if optics.kind is CameraType.ORTHOPHOTO:
        # This pinhole shows the scene at the same scale. An orthographic focal length is in pixels per unit of length.
        vertical_focal *= distance
    focal = fitting_focal(optics, optics.width, optics.height) / math.sqrt(optics.width * optics.height)
    framing = {"verticalFocal": vertical_focal / optics.height, "subject": subject_tangents(visit, index)}
    return _camera(Shot(pose, distance, focal)) | framing


def _camera(shot: Shot) -> dict[str, Any]:
    from scipy.spatial.transform import Rotation

    return {
        "position": shot.pose[:, 3].tolist(),
        "rotation": Rotation.from_matrix(shot.pose[:, :3].numpy()).as_quat().tolist(),
        "distance": shot.distance,
        "focal": shot.focal,
    }
