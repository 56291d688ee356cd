"""poses.json, which says what a search for poses found, and from which footage."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from nht_nerfstudio.console import say, warn
from nht_nerfstudio.errors import refuse_newer

# Version 2 added `warnings` and `georeference`.
VERSION = 2
FILE_NAME = "poses.json"
_MOST_NAMES = 12


@dataclass(frozen=True)
class Georeference:
    """A capture that has this is in metres, with x east, y north and z up. The errors are standard errors."""

    latitude: float
    """That of the capture's origin, in degrees of WGS 84."""
    longitude: float
    altitude: float | None
    tags: int
    """The number of GPS tags that agree with the poses."""
    tag_error: float
    """Their median distance from the poses, sideways and in metres."""
    scale_error: float
    """A share of each length."""
    north_error: float
    """In degrees, like the next."""
    level_error: float


@dataclass(frozen=True)
class Report:
    fingerprint: str
    """That of the footage."""
    posed: int
    unposed: list[str]
    """The names that the views without a pose would have had among the images."""
    points: int
    reprojection_error: float
    """The mean over the points, in the images' pixels."""
    warnings: list[str] = field(default_factory=list)
    """These are told again whenever the poses are reused."""
    georeference: Georeference | None = None

    def write(self, folder: Path) -> None:
        (folder / FILE_NAME).write_text(json.dumps({"version": VERSION, **asdict(self)}, indent=2) + "\n")

    def tell(self) -> None:
        say(
            f"Posed {self.posed} of {self.posed + len(self.unposed)} views, with {self.points:,} points and a mean "
            f"reprojection error of {self.reprojection_error:.2f} px."
        )
        if found := self.georeference:
            say(
                f"{found.tags} GPS tags agree with the poses to {found.tag_error:.1f} m. The capture is in metres "
                f"(±{found.scale_error:.1%}), level (±{found.level_error:.1f}°), and its y axis points north "
                f"(±{found.north_error:.1f}°). No run or export holds its place on the Earth."
            )
        for warning in self.warnings:
            warn(warning)


def read_report(folder: Path) -> Report | None:
    """Returns None if the folder has no whole report."""
    try:
        fields = json.loads((folder / FILE_NAME).read_bytes())
        version = int(fields["version"])
    except (OSError, ValueError, KeyError, TypeError, OverflowError):
        return None
    refuse_newer(folder / FILE_NAME, version, VERSION)
    try:
        unposed = [str(name) for name in fields["unposed"]]
        if version < 2:
            fields["warnings"] = [f"These views were not posed, and are left out: {listed(unposed)}."] * bool(unposed)
        return Report(
            fingerprint=str(fields["fingerprint"]),
            posed=int(fields["posed"]),
            unposed=unposed,
            points=int(fields["points"]),
            reprojection_error=float(fields["reprojection_error"]),
            warnings=[str(warning) for warning in fields["warnings"]],
            georeference=_georeference(fields.get("georeference")),
        )
    except (ValueError, KeyError, TypeError, OverflowError):
        return None


def listed(names: Sequence[str], separator: str = ", ") -> str:
    """Joins the first few names, and counts the rest."""
    rest = len(names) - _MOST_NAMES
    return separator.join(names[:_MOST_NAMES]) + (f" and {rest:,} more" if rest > 0 else "")


def _georeference(fields: Any) -> Georeference | None:
    if fields is None:
        return None
    numbers = ("latitude", "longitude", "tag_error", "scale_error", "north_error", "level_error")
    altitude = None if fields["altitude"] is None else float(fields["altitude"])
    return Georeference(**{name: float(fields[name]) for name in numbers}, altitude=altitude, tags=int(fields["tags"]))
