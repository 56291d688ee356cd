"""A scene as tensors and plain values, and the checks on the way back. docs/formats.md describes the record."""

import math
from dataclasses import asdict, fields
from typing import Any, TypeVar

import torch
from torch import Tensor

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.formats.entries import RecordError, entry, floats, is_number, numbers, rigid_poses
from nht_nerfstudio.formats.presentation import presentation_from_record, record_from_presentation
from nht_nerfstudio.primitives import Kind, Primitives
from nht_nerfstudio.render.cameras import CameraType, Optics
from nht_nerfstudio.render.native import MAX_IMAGE_SIDE
from nht_nerfstudio.scene.appearance import MAX_FEATURES, Appearance
from nht_nerfstudio.scene.head import Head
from nht_nerfstudio.scene.presentation import Presentation
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.scene.viewpoints import MAX_CAMERAS, Viewpoint

Settings = TypeVar("Settings", bound=Appearance)

_SETTINGS_OF_VERSION_2 = "pixel_filter", "cull_by_centre"
_LATER_SETTINGS = *_SETTINGS_OF_VERSION_2, "filter_beyond_photos"


def settings(record: object, key: str, kind: type[Settings]) -> Settings:
    """Returns checked settings. Missing ones get their defaults, so a later release can add some and read this one."""
    values = entry(record, key, dict)
    if unknown := set(values) - {field.name for field in fields(kind)}:
        raise RecordError(f"its '{key}' should not have {sorted(map(str, unknown))}")
    result = kind(**values)
    try:
        result.check()
    except (InputError, TypeError) as error:
        raise RecordError(f"its '{key}' is not valid ({error})") from None
    return result


def record_from_settings(values: Appearance) -> dict[str, Any]:
    """Leaves out the settings of later versions that are off, since a reader of version 1 refuses those."""
    return {name: value for name, value in asdict(values).items() if value or name not in _LATER_SETTINGS}


def version_for(scene: Scene) -> int:
    """Returns the earliest version that holds the scene.

    Version 2 adds the other cameras and some settings, and version 3 the presentation, a head's codes and a setting.
    """
    has_codes = scene.head is not None and scene.head.codes is not None
    if record_from_presentation(scene.presentation) or has_codes or scene.appearance.filter_beyond_photos:
        return 3
    has_new_settings = any(getattr(scene.appearance, name) for name in _SETTINGS_OF_VERSION_2)
    return 2 if scene.other_viewpoints or has_new_settings else 1


def record_from_scene(scene: Scene) -> dict[str, Any]:
    """Returns the scene's record. It shares the scene's tensors."""
    background = () if scene.background is None else scene.background
    record = {
        "appearance": record_from_settings(scene.appearance),
        "background": list(map(float, background)),
        "to_capture": scene.to_capture[:3].flatten().tolist(),
        "cameras": list(map(_record_from_viewpoint, scene.viewpoints)),
        **scene.primitives.by_name(),
        "decoder": scene.decoder,
    }
    if scene.head is not None:
        record["head"] = {name: value for name, value in scene.head._asdict().items() if value is not None}
    if scene.other_viewpoints:
        record["other_cameras"] = list(map(_record_from_viewpoint, scene.other_viewpoints))
    if presentation := record_from_presentation(scene.presentation):
        record["presentation"] = presentation
    return record


def scene_from_record(record: object, device: torch.device) -> Scene:
    """Checks every entry of the record and returns its scene, or raises RecordError."""
    appearance = settings(record, "appearance", Appearance)
    primitives = primitives_from_record(record, appearance.kind, appearance.num_features)
    weight_count = appearance.network.weight_count if appearance.textured else 0
    return Scene(
        primitives=primitives.to(device),
        decoder=floats(record, "decoder", weight_count).to(device),
        appearance=appearance,
        background=_background(record),
        to_capture=_to_capture(record),
        viewpoints=_viewpoints(record),
        other_viewpoints=_other_viewpoints(record),
        presentation=_presentation(record),
        head=_head(record, appearance, len(primitives.means), device),
    )


def primitives_from_record(record: object, kind: Kind, num_features: int) -> Primitives:
    """Checks that the five tensors hold equally many primitives of the kind. `num_features` may be -1 for any."""
    count = len(floats(record, "opacities", -1))
    return Primitives(
        kind,
        means=floats(record, "means", count, kind.widths.means),
        quats=floats(record, "quats", count, kind.widths.quats),
        scales=floats(record, "scales", count, kind.widths.scales),
        opacities=floats(record, "opacities", count),
        features=floats(record, "features", count, num_features),
    )


def _background(record: object) -> tuple[float, float, float] | None:
    colour = entry(record, "background", list)
    if not colour:
        return None
    if len(colour) != 3 or not all(is_number(value) and 0 <= value <= 1 for value in colour):
        raise RecordError("its 'background' is not a colour")
    red, green, blue = colour
    return red, green, blue


def _to_capture(record: object) -> Tensor:
    top_rows = numbers(record, "to_capture", 12)
    to_capture = torch.tensor([*top_rows, 0, 0, 0, 1], dtype=torch.float64).view(4, 4)
    if not 0 < abs(to_capture.det()) < math.inf:
        raise RecordError("its 'to_capture' has no inverse")
    return to_capture


def _record_from_viewpoint(viewpoint: Viewpoint) -> dict[str, Any]:
    optics = viewpoint.optics
    return {
        "type": optics.kind.name,
        "width": optics.width,
        "height": optics.height,
        "intrinsics": list(optics.intrinsics),
        "distortion": list(optics.distortion),
        "pose": viewpoint.pose.flatten().tolist(),
    }


def _viewpoints(record: object) -> tuple[Viewpoint, ...]:
    cameras = entry(record, "cameras", list)
    if len(cameras) > MAX_CAMERAS:
        raise RecordError(f"it has more than {MAX_CAMERAS} cameras")
    return tuple(map(_viewpoint_from_record, cameras))


def _other_viewpoints(record: Any) -> tuple[Viewpoint, ...]:
    if "other_cameras" not in record:
        return ()
    return tuple(map(_viewpoint_from_record, entry(record, "other_cameras", list)))


def _viewpoint_from_record(record: object) -> Viewpoint:
    type_name = entry(record, "type", str)
    width = entry(record, "width", int)
    height = entry(record, "height", int)
    if type_name not in CameraType.__members__:
        raise RecordError(f"it has a camera of the unknown type {type_name[:40]!r}")
    if not 0 < min(width, height) <= max(width, height) <= MAX_IMAGE_SIDE:
        raise RecordError(f"it has a camera of {width}x{height} pixels")

    fx, fy, cx, cy = numbers(record, "intrinsics", 4)
    pose = rigid_poses(numbers(record, "pose", 12))[0]
    distortion_lengths = (12,) if type_name == "FISHEYE624" else (0, 6, 12)
    distortion = numbers(record, "distortion", *distortion_lengths)
    if fx == 0 or fy == 0:
        raise RecordError("it has a camera with no focal length")
    return Viewpoint(Optics(CameraType[type_name], width, height, (fx, fy, cx, cy), tuple(distortion)), pose)


def _presentation(record: Any) -> Presentation:
    return presentation_from_record(entry(record, "presentation", dict) if "presentation" in record else {})


def _head(record: Any, appearance: Appearance, count: int, device: torch.device) -> Head | None:
    if "head" not in record:
        return None
    head = entry(record, "head", dict)
    inputs = appearance.decoder_width + 1
    codes = None
    if head.get("codes") is not None:
        codes = entry(head, "codes", Tensor).to(device)
        if (
            codes.dtype != torch.int8
            or codes.ndim != 2
            or len(codes) != count
            or not 0 < codes.shape[1] <= MAX_FEATURES
        ):
            raise RecordError(f"its 'codes' are not a row of bytes for each of its {count} primitives")
        inputs = codes.shape[1] + 1
    return Head(
        matrix=floats(head, "matrix", -1, inputs).to(device),
        moments=floats(head, "moments", inputs, inputs).to(device),
        text_model=entry(head, "text_model", str),
        codes=codes,
    )
