"""The camera models that captures name, as the projections that nerfstudio's cameras have."""

import math
from collections.abc import Mapping

from nht_nerfstudio.data.capture import Intrinsics, Projection
from nht_nerfstudio.errors import InputError

_MAX_SIDE = 1 << 20
_OPENCV_TERMS = ("k1", "k2", "k3", "k4", "p1", "p2")
_FISHEYE624_TERMS = ("k1", "k2", "k3", "k4", "k5", "k6", "p1", "p2", "s1", "s2", "s3", "s4")
DISTORTION_TERMS = (*_FISHEYE624_TERMS, "sx1", "sy1")

# COLMAP's models in the order of their ids, with their parameters.
COLMAP_MODELS = {
    "SIMPLE_PINHOLE": "f cx cy",
    "PINHOLE": "fx fy cx cy",
    "SIMPLE_RADIAL": "f cx cy k1",
    "RADIAL": "f cx cy k1 k2",
    "OPENCV": "fx fy cx cy k1 k2 p1 p2",
    "OPENCV_FISHEYE": "fx fy cx cy k1 k2 k3 k4",
    "FULL_OPENCV": "fx fy cx cy k1 k2 p1 p2 k3 k4 k5 k6",
    "FOV": "fx fy cx cy omega",
    "SIMPLE_RADIAL_FISHEYE": "f cx cy k1",
    "RADIAL_FISHEYE": "f cx cy k1 k2",
    "THIN_PRISM_FISHEYE": "fx fy cx cy k1 k2 p1 p2 k3 k4 sx1 sy1",
    "RAD_TAN_THIN_PRISM_FISHEYE": "fx fy cx cy k1 k2 k3 k4 k5 k6 p1 p2 s1 s2 s3 s4",
    "SIMPLE_DIVISION": "f cx cy division",
    "DIVISION": "fx fy cx cy division",
    "SIMPLE_FISHEYE": "f cx cy",
    "FISHEYE": "fx fy cx cy",
    "EUCM": "fx fy cx cy alpha beta",
    "EQUIRECTANGULAR": "w h",
}

# Each projection, the models that it covers, and the distortion terms that it can hold for them.
# FULL_OPENCV's k4 is a divisor, not the next term of the polynomial. THIN_PRISM_FISHEYE takes its tangential and
# prism terms of the undistorted angle, as nerfstudio's fisheye does; Fisheye624 takes them of the distorted one.
_COVERAGE: tuple[tuple[Projection, str, tuple[str, ...]], ...] = (
    ("PERSPECTIVE", "SIMPLE_PINHOLE PINHOLE SIMPLE_RADIAL RADIAL OPENCV PERSPECTIVE", _OPENCV_TERMS),
    ("PERSPECTIVE", "FULL_OPENCV", ("k1", "k2", "k3", "p1", "p2")),
    ("FISHEYE", "SIMPLE_FISHEYE FISHEYE SIMPLE_RADIAL_FISHEYE RADIAL_FISHEYE OPENCV_FISHEYE", _OPENCV_TERMS),
    ("FISHEYE", "THIN_PRISM_FISHEYE", _OPENCV_TERMS),
    ("FISHEYE624", "FISHEYE624 RAD_TAN_THIN_PRISM_FISHEYE", _FISHEYE624_TERMS),
    ("EQUIRECTANGULAR", "EQUIRECTANGULAR", ()),
    ("ORTHOPHOTO", "ORTHOPHOTO", ()),
)
_PROJECTIONS = {model: (projection, terms) for projection, models, terms in _COVERAGE for model in models.split()}


def unsupported_camera(where: str, model: str) -> InputError:
    """The error for a camera that nerfstudio cannot represent exactly."""
    return InputError(
        f"{where}: unsupported camera {model}. Calibrate again with the OPENCV or OPENCV_FISHEYE model, "
        "or make pinhole photos with `colmap image_undistorter` and train on its output."
    )


def term_order(model: str) -> tuple[str, ...]:
    """The terms of `Intrinsics.distortion` for a model, in order."""
    return _FISHEYE624_TERMS if _PROJECTIONS.get(model, ("",))[0] == "FISHEYE624" else _OPENCV_TERMS


def make_intrinsics(where: str, model: str, width: float, height: float, values: Mapping[str, float]) -> Intrinsics:
    """Checks a camera given as named values: f or fx and fy, cx, cy, and distortion terms, which default to 0."""
    if model not in _PROJECTIONS:
        raise unsupported_camera(where, model)
    if not all(1 <= side <= _MAX_SIDE and side == int(side) for side in (width, height)):
        raise InputError(f"{where}: {width:g}x{height:g} is not an image size. Correct it, or export the poses again.")
    for name, value in values.items():
        if not math.isfinite(value) or abs(value) > 1e12 or (name in ("f", "fx", "fy") and value < 1e-12):
            raise InputError(f"{where}: the camera's {name} cannot be {value:g}. Correct it, or calibrate again.")
    projection, terms = _PROJECTIONS[model]
    if projection == "EQUIRECTANGULAR":
        values = {"fx": width / 2, "fy": height, **values}
    elif extra := [name for name in DISTORTION_TERMS if values.get(name) and name not in terms]:
        raise unsupported_camera(where, f"{model} with non-zero {', '.join(extra)}")
    fx, fy = (values["f"],) * 2 if "f" in values else (values["fx"], values["fy"])
    distortion = tuple(values.get(name, 0.0) if name in terms else 0.0 for name in term_order(model))
    cx, cy = values.get("cx", width / 2), values.get("cy", height / 2)
    return Intrinsics(projection, int(width), int(height), fx, fy, cx, cy, distortion)
