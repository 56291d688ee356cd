"""Warnings about a model that was found: the views that it lacks, and whether it rests on too little."""

from collections.abc import Collection, Sequence
from itertools import groupby

import numpy as np

from nht_nerfstudio.sfm.model import Model
from nht_nerfstudio.sfm.report import listed
from nht_nerfstudio.sfm.shots import Shot

_FEW_VIEWS = 10
_FEW_POINTS_SEEN = 40
# Noise alone leaves a smaller mean error than this, in the pixels of the working copies.
_LARGE_ERROR = 1.5


def doubts_about(model: Model, shots: Sequence[Shot]) -> list[str]:
    doubts = []
    if stretches := missing_stretches(model.shots, shots):
        has_video = any(shots[stretch[0]].moment for stretch in stretches)
        remedy = "Film those places again, more slowly" if has_video else "Take more photos there, in smaller steps"
        doubts.append(
            "These views were not posed, and are left out: "
            f"{listed([_described([shots[index] for index in stretch]) for stretch in stretches], '; ')}. "
            f"They are blurred, show too little detail, or overlap too little with the rest. {remedy}, and keep "
            "edges, furniture or the ground in view. Begin and end where the other views were taken, and put the new "
            "files in one folder with the old."
        )
    seen = int(np.median([len(shot.point_rows) for shot in model.shots.values()]))
    if len(model.shots) < _FEW_VIEWS:
        doubts.append(
            f"The poses rest on only {len(model.shots)} views, so they may be off, and the scene will look right only "
            "from near those views. Take 20 or more, all round the subject."
        )
    if seen < _FEW_POINTS_SEEN:
        doubts.append(
            f"Half of the views see only {seen} points or fewer, so their poses may be off. "
            "Keep things with detail in view, and take the views closer together."
        )
    if model.errors.mean() > _LARGE_ERROR:
        doubts.append(
            "The poses fit the pictures badly, so the scene will be blurred. The pictures may have been cropped, "
            "stabilised or warped one by one, or the scene moved. Use the files as the camera wrote them."
        )
    return doubts


def missing_stretches(posed: Collection[int], shots: Sequence[Shot]) -> list[list[int]]:
    """Returns the runs of shots without a pose. A run does not go on from one clip or lens into the next."""

    def kind(index: int) -> tuple[bool, object]:
        return index in posed, shots[index].moment and shots[index].camera

    return [list(run) for (is_posed, _), run in groupby(range(len(shots)), kind) if not is_posed]


def _described(stretch: Sequence[Shot]) -> str:
    first, last = stretch[0], stretch[-1]
    count = f" ({len(stretch)} views)" if len(stretch) > 1 else ""
    if first.moment is None or last.moment is None:
        return first.name if len(stretch) == 1 else f"{first.name} to {last.name}{count}"
    clip = first.moment.clip.name + (", second lens," if first.twin or first.moment.stream else "")
    if len(stretch) == 1:
        return f"{clip} at {_clock(first.moment.seconds)}"
    return f"{clip} from {_clock(first.moment.seconds)} to {_clock(last.moment.seconds)}{count}"


def _clock(seconds: float) -> str:
    minutes, tenths = divmod(round(10 * seconds), 600)
    return f"{minutes}:{tenths / 10:04.1f}"
