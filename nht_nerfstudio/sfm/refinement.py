"""The last steps on a model: all its points, and the intrinsics that the shots turn out to need."""

from collections.abc import Callable, Sequence

import numpy as np

from nht_nerfstudio.console import say
from nht_nerfstudio.sfm.crops import with_own_principal_points
from nht_nerfstudio.sfm.mapping import Mapping
from nht_nerfstudio.sfm.model import Model
from nht_nerfstudio.sfm.shots import Shot
from nht_nerfstudio.sfm.zoom import seems_zoomed

# The principal point is refined where each camera has this many shots, unless it then strays by this share of a side.
_SHOTS_FOR_PRINCIPAL_POINT = 20
_MAX_PRINCIPAL_SHIFT = 0.03
# A focal length for each shot must lower the reprojection error to this share. Mere freedom lowers it a little.
_ERROR_WITH_OWN_FOCALS = 0.9
_SHOTS_WITH_OWN_FOCALS = 0.95


def refined(model: Model, shots: Sequence[Shot], mapping: Mapping, with_own_focals: Callable[[], Model]) -> Model:
    """`with_own_focals` maps the shots anew, with a camera for each."""
    if cropped := with_own_principal_points(model, shots):
        say("The photos were cropped at different places, so each gets a principal point of its own.")
        return cropped
    best = mapping.with_all_points(_with_refined_principal_point(model, mapping))
    if seems_zoomed(model):
        say("The focal length seems to change between views. Trying one for each view.")
        zoomed = with_own_focals()
        is_whole = len(zoomed.shots) >= _SHOTS_WITH_OWN_FOCALS * len(model.shots)
        if is_whole and zoomed.errors.mean() < _ERROR_WITH_OWN_FOCALS * model.errors.mean():
            return zoomed
        say("That fits no better, so the views go on sharing their focal lengths.")
    return best


def _with_refined_principal_point(model: Model, mapping: Mapping) -> Model:
    _, sharers = np.unique([shot.camera.id for shot in model.shots.values()], return_counts=True)
    is_spherical = any(shot.camera.model == "EQUIRECTANGULAR" for shot in model.shots.values())
    if sharers.min() < _SHOTS_FOR_PRINCIPAL_POINT or is_spherical:
        return model
    adjusted = mapping.adjusted(model)
    for index, shot in adjusted.shots.items():
        shift = np.subtract(shot.camera.parameters[1:3], model.shots[index].camera.parameters[1:3])
        if np.abs(shift).max() > _MAX_PRINCIPAL_SHIFT * max(shot.camera.width, shot.camera.height):
            return model
    return adjusted if len(adjusted.shots) == len(model.shots) else model
