"""The commands that the editor's page sends. Each is a JSON object whose "do" names it, and gives a new state."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nht_nerfstudio.editor import regions
from nht_nerfstudio.editor.cuts import cut
from nht_nerfstudio.editor.floaters import find_floaters
from nht_nerfstudio.editor.gauging import levelled, scaled
from nht_nerfstudio.editor.history import State
from nht_nerfstudio.editor.objects import clicked_object, named_objects, subject_alone
from nht_nerfstudio.editor.regions import Region, Selection
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.formats.entries import RecordError, entry, number, numbers, rigid_poses
from nht_nerfstudio.formats.presentation import presentation_from_record, record_from_presentation, text_from_record
from nht_nerfstudio.scene.scene import Scene, colour_from, head_of
from nht_nerfstudio.semantics.clicks import Click
from nht_nerfstudio.semantics.objects import Selector

Command = dict[str, Any]

_MAX_PLACES = 5000
_MODES = "new", "add", "remove"


class Commands:
    """Keeps the survey that clicks need for as long as the primitives stay the same."""

    def __init__(self, text_weights: Path | None = None) -> None:
        self._text_weights = text_weights
        self._surveyed: tuple[object, Selector] | None = None

    def apply(self, state: State, command: Command) -> State:
        """Raises InputError for an edit that cannot be made, and RecordError for a malformed command."""
        scene, selection = state
        match entry(command, "do", str):
            case "box" | "lasso" | "brush" | "object" | "search":
                if (mode := entry(command, "mode", str)) not in _MODES:
                    raise RecordError("its 'mode' is unknown")
                before = Selection() if mode == "new" else selection
                return State(scene, before.changed(self._region(scene, command), is_added=mode != "remove"))
            case "invert":
                return State(scene, selection.inverted())
            case "deselect":
                return State(scene)
            case "keep" | "delete" as name:
                if not selection(scene.primitives.centres.cpu()).any():
                    raise InputError("Nothing is selected.")
                return State(cut(scene, selection if name == "keep" else selection.inverted()))
            case "subject":
                return State(subject_alone(self._selector(scene)))
            case "floaters":
                if not (floaters := find_floaters(scene)).any():
                    raise InputError("No floaters were found.")
                return State(scene.delete(floaters))
            case _:
                return State(_presented(scene, command), selection)

    def _region(self, scene: Scene, command: Command) -> Region:
        if command["do"] == "search":
            head_of(scene)  # This refuses a scene with no head before the seconds that a survey takes.
            return named_objects(self._selector(scene), text_from_record(command, "text"), self._text_weights)
        (pose,) = rigid_poses(numbers(command, "pose", 12))
        match command["do"]:
            case "box":
                return regions.box(pose, torch.tensor(numbers(command, "halfSides", 3)))
            case "lasso":
                return regions.lasso(pose, _places(command, 2, fewest=3))
            case "brush":
                return regions.brush(scene, pose, _places(command, 2, fewest=1), abs(number(command, "radius")))
            case _:
                x, y = _places(command, 2, fewest=1)[0].tolist()
                pose = pose.to(scene.decoder.device)
                direction = pose[:, :3] @ pose.new_tensor([x, y, -1])
                return clicked_object(self._selector(scene), Click(pose[:, 3], direction / direction.norm()))

    def _selector(self, scene: Scene) -> Selector:
        if self._surveyed is None or self._surveyed[0] is not scene.primitives:
            self._surveyed = scene.primitives, Selector(scene)
        return self._surveyed[1]


def _presented(scene: Scene, command: Command) -> Scene:
    """Carries out a command that leaves the primitives alone."""
    match command["do"]:
        case "level":
            return levelled(scene, _places(command, 3, fewest=3)[:3])
        case "scale":
            ends = _places(command, 3, fewest=2)[:2]
            return scaled(scene, ends, number(command, "length"), text_from_record(command, "unit"))
        case "background":
            red, green, blue = colour_from(numbers(command, "colour", 3)).tolist()
            return replace(scene, background=(red, green, blue))
        case "present":
            given = {name: command[name] for name in ("opening", "stops", "labels") if name in command}
            record = record_from_presentation(scene.presentation) | given
            return replace(scene, presentation=presentation_from_record({k: v for k, v in record.items() if v}))
    raise RecordError("its 'do' is unknown")


def _places(command: Command, width: int, fewest: int) -> Tensor:
    places = entry(command, "places", list)
    if not fewest <= len(places) <= _MAX_PLACES:
        raise RecordError(f"it does not have {fewest} to {_MAX_PLACES} places")
    return torch.tensor([numbers({"places": place}, "places", width) for place in places])
