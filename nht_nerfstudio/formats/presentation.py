"""A scene's presentation as plain values, and the checks on the way back. docs/formats.md describes the record."""

import math
from typing import Any

from nht_nerfstudio.formats.entries import RecordError, entry, number, numbers, rigid_poses
from nht_nerfstudio.scene.presentation import MAX_LABELS, MAX_PATH, MAX_STOPS, MAX_TEXT, Label, Presentation, Shot


def record_from_presentation(presentation: Presentation) -> dict[str, Any]:
    """Leaves out all that is not set."""
    path, up, unit, opening, stops, labels = presentation
    record = {
        "path": None if path is None else path.flatten(1).tolist(),
        "up": up and list(up),
        "unit": unit,
        "opening": opening and _record_from_shot(opening),
        "stops": list(map(_record_from_shot, stops)),
        "labels": [{"position": list(position), "text": text} for position, text in labels],
    }
    return {name: value for name, value in record.items() if value}


def presentation_from_record(record: dict[str, Any]) -> Presentation:
    poses = [value for pose in _listed(record, "path", MAX_PATH) for value in numbers({"path": pose}, "path", 12)]
    up = tuple(numbers(record, "up", 3)) if "up" in record else None
    if up is not None and abs(math.hypot(*up) - 1) > 0.01:
        raise RecordError("its 'up' is not a unit vector")
    return Presentation(
        path=rigid_poses(poses) if poses else None,
        up=up,
        unit=text_from_record(record, "unit") if "unit" in record else "",
        opening=shot_from_record(record["opening"]) if "opening" in record else None,
        stops=tuple(map(shot_from_record, _listed(record, "stops", MAX_STOPS))),
        labels=tuple(map(label_from_record, _listed(record, "labels", MAX_LABELS))),
    )


def shot_from_record(record: object) -> Shot:
    distance, focal = number(record, "distance"), number(record, "focal")
    if min(distance, focal) <= 0:
        raise RecordError("it has a view whose distance or focal length is not positive")
    (pose,) = rigid_poses(numbers(record, "pose", 12))
    if pose[:, :3].det() <= 0:
        raise RecordError("it has a view whose pose is mirrored")
    return Shot(pose, distance, focal)


def label_from_record(record: object) -> Label:
    return Label(tuple(numbers(record, "position", 3)), text_from_record(record, "text"))


def text_from_record(record: object, key: str) -> str:
    text = entry(record, key, str)
    if not 0 < len(text) <= MAX_TEXT:
        raise RecordError(f"its '{key}' does not have 1 to {MAX_TEXT} characters")
    return text


def _record_from_shot(shot: Shot) -> dict[str, Any]:
    return {"pose": shot.pose.flatten().tolist(), "distance": shot.distance, "focal": shot.focal}


def _listed(record: dict[str, Any], key: str, most: int) -> list[Any]:
    values = entry(record, key, list) if key in record else []
    if len(values) > most:
        raise RecordError(f"its '{key}' has more than {most} entries")
    return values
