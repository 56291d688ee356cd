"""The first guess at the intrinsics, and which shots share them. All sizes are those of the working copies."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from nht_nerfstudio.data.colmap_files import CameraRecord
from nht_nerfstudio.sfm.shots import Shot

# The main camera of a phone has about this focal length, as a multiple of the longer side.
_USUAL_FOCAL = 0.85
# A camera with fewer shots gets one distortion term, since they cannot tell two apart.
_SHOTS_FOR_TWO_TERMS = 10
# A longer lens than this gets no distortion. Its terms would hardly show, and COLMAP drops a camera once they stray.
_LONG_FOCAL = 1.5
_SHARE_THAT_WRAPS_ROUND = 0.75
_PINHOLES_BY_TERMS = ("SIMPLE_PINHOLE", "SIMPLE_RADIAL", "RADIAL")


class Cameras(NamedTuple):
    records: list[CameraRecord]
    id_from_shot: list[int]
    with_known_focal: set[int]


def first_cameras(shots: Sequence[Shot], one_for_each_shot: bool = False, most_terms: int = 2) -> Cameras:
    """`most_terms` limits the distortion terms of ordinary lenses."""
    cameras = Cameras([], [0] * len(shots), set())
    for group in camera_groups(shots):
        is_spherical = sum(shots[index].lens == "spherical" for index in group) >= _SHARE_THAT_WRAPS_ROUND * len(group)
        sharers = [[index] for index in group] if one_for_each_shot and not is_spherical else [group]
        for indices in sharers:
            camera_id = len(cameras.records) + 1
            shot = shots[indices[0]]
            terms = 1 if len(indices) < _SHOTS_FOR_TWO_TERMS else 2
            model, parameters = _first_guess(shot, terms, most_terms, is_spherical)
            cameras.records.append(CameraRecord(camera_id, model, *shot.working_size, parameters))
            if shot.focal is not None or is_spherical:
                cameras.with_known_focal.add(camera_id)
            for index in indices:
                cameras.id_from_shot[index] = camera_id
    return cameras


def camera_groups(shots: Sequence[Shot]) -> list[list[int]]:
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for index, shot in enumerate(shots):
        groups[shot.group].append(index)
    return list(groups.values())


def is_pinhole(camera: CameraRecord) -> bool:
    """The parameters of such a camera are f, cx, cy and up to two radial terms."""
    return camera.model in _PINHOLES_BY_TERMS


def _first_guess(shot: Shot, terms: int, most_terms: int, is_spherical: bool) -> tuple[str, tuple[float, ...]]:
    width, height = shot.working_size
    if is_spherical:
        return "EQUIRECTANGULAR", (width, height)
    focal = shot.focal or _USUAL_FOCAL
    pinhole = (focal * max(width, height), shot.centre[0] * width, shot.centre[1] * height)
    if shot.lens == "fisheye":
        return ("SIMPLE_RADIAL_FISHEYE", "RADIAL_FISHEYE")[terms - 1], pinhole + (0.0,) * terms
    terms = 0 if focal > _LONG_FOCAL else min(terms, most_terms)
    return _PINHOLES_BY_TERMS[terms], pinhole + (0.0,) * terms
