"""The search for one model of all the shots. It starts cheap, and tries harder only while shots are missing."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from nht_nerfstudio.console import say
from nht_nerfstudio.sfm import diagnosis
from nht_nerfstudio.sfm.cameras import first_cameras
from nht_nerfstudio.sfm.colmap import DATABASE, Colmap, Features, Mapper
from nht_nerfstudio.sfm.database import Database, Pair
from nht_nerfstudio.sfm.model import NO_MODEL, Model, read_model, write_model
from nht_nerfstudio.sfm.pairs import choose_pairs, similarities
from nht_nerfstudio.sfm.shots import Shot
from nht_nerfstudio.sfm.tears import warn_of_tears
from nht_nerfstudio.sfm.zoom import seems_zoomed

_FIRST_FEATURES = Features(most=2500, peak_threshold=0.004)
_MORE_FEATURES = Features(most=6000, peak_threshold=0.002, affine_shape=True)

_FIRST_GAPS = (1, 2, 4)
_FIRST_LOOK_ALIKES = 3
_MORE_GAPS = tuple(range(1, 9))
_MORE_LOOK_ALIKES = 16

# A pose that rests on fewer points than this is not trusted.
_MIN_POINTS_SEEN = 15
# The search ends once at most this share of the shots is missing, and fails if in the end more than the next is.
_MISSING_TO_STOP = 0.019
_MISSING_TO_FAIL = 0.5
# Finding features anew costs more than all else. A large capture does without it if it lacks at most this share.
_MISSING_WITHOUT_MORE_FEATURES = 0.05
_LARGE_CAPTURE = 30

# The principal point is refined where each camera has this many shots, unless it then strays by this share of a side.
_SHOTS_FOR_PRINCIPAL_POINT = 20
_MAX_PRINCIPAL_SHIFT = 0.03
# A focal length for each shot must lower the reprojection error to this share. Mere freedom lowers it a little.
_ERROR_WITH_OWN_FOCALS = 0.9


class Search:
    """Messages call the footage `source`."""

    def __init__(self, source: Path, colmap: Colmap, shots: Sequence[Shot]) -> None:
        self._source = source
        self._colmap = colmap
        self._shots = shots
        self._database = Database(colmap.work / DATABASE)
        self._similarity = np.empty((0, 0))
        self._best = NO_MODEL
        self._folders_used = 0

    def run(self) -> Model:
        """Returns the model, at the size of the working copies. Raises InputError if the footage gives none."""
        total = len(self._shots)
        for remedy in self._attempts():
            if self._missing_share() <= _MISSING_TO_STOP:
                break
            say(f"{len(self._best.shots)} of {total} views fit together so far. Trying {remedy}.")
        if self._missing_share() > _MISSING_TO_FAIL:
            raise diagnosis.too_little_overlap(self._source, len(self._best.shots), total)
        diagnosis.check_parallax(self._source, self._best)
        model = self._with_all_points(self._with_refined_principal_point(self._best))
        if seems_zoomed(self._best):
            model = self._with_own_focals() or model
        warn_of_tears(model, self._database.inlier_counts(), [shot.name for shot in self._shots])
        return model

    def _attempts(self) -> Iterator[str]:
        """Makes one attempt after another, and in between yields what the next one will add."""
        first_mapper, *other_mappers = self._colmap.mappers
        self._find_features(_FIRST_FEATURES)
        diagnosis.check_camera_moves(self._source, self._database, self._shots)
        self._keep_if_larger(self._map(first_mapper))
        if self._missing_share() > _MISSING_TO_FAIL:
            diagnosis.check_after_failure(self._source, self._database, self._shots)

        if self._untried_pairs(self._missing(), _MORE_GAPS, _MORE_LOOK_ALIKES):
            yield "more pairs"
            self._match(self._missing(), _MORE_GAPS, _MORE_LOOK_ALIKES)
            self._keep_if_larger(self._map(first_mapper))
        if len(self._shots) > _LARGE_CAPTURE and self._missing_share() <= _MISSING_WITHOUT_MORE_FEATURES:
            return

        yield "more features"
        self._find_features(_MORE_FEATURES)
        self._match(self._missing(), _MORE_GAPS, _MORE_LOOK_ALIKES)
        self._keep_if_larger(self._map(first_mapper))

        for mapper in other_mappers:
            yield f"the {mapper} mapper"
            self._keep_if_larger(self._map(mapper))

    def _find_features(self, features: Features) -> None:
        """Starts a new database, and matches the first pairs in it."""
        total = len(self._shots)
        self._colmap.extract(features, total)
        self._database.number_images_by_name()
        self._database.set_cameras(first_cameras(self._shots))
        self._similarity = similarities(self._database, total)
        self._match(range(total), _FIRST_GAPS, _FIRST_LOOK_ALIKES)

    def _match(self, shots: Iterable[int], gaps: tuple[int, ...], look_alikes: int) -> None:
        self._colmap.match(self._untried_pairs(shots, gaps, look_alikes))

    def _untried_pairs(self, shots: Iterable[int], gaps: tuple[int, ...], look_alikes: int) -> set[Pair]:
        return choose_pairs(self._similarity, shots, gaps, look_alikes) - set(self._database.inlier_counts())

    def _map(self, mapper: Mapper) -> Model:
        """Returns the largest model that the mapper finds."""
        if not any(self._database.inlier_counts().values()):
            return NO_MODEL
        folder = self._new_folder_name()
        self._colmap.map(mapper, folder, len(self._shots))
        found = sorted((self._colmap.work / folder).rglob("points3D.bin"))
        models = [_without_weak_shots(read_model(path.parent)) for path in found]
        return max(models, key=lambda model: len(model.shots), default=NO_MODEL)

    def _keep_if_larger(self, model: Model) -> None:
        if len(model.shots) > len(self._best.shots):
            self._best = model

    def _with_own_focals(self) -> Model | None:
        """Returns a model with a focal length for each shot, if that fits clearly better."""
        say("The focal length seems to change between views. Trying one for each view.")
        pairs = self._database.inlier_counts()
        self._database.set_cameras(first_cameras(self._shots, one_for_each_shot=True))
        self._database.forget_verification()
        self._colmap.match(pair for pair, inliers in pairs.items() if inliers)
        model = self._map("incremental")
        lost_shots = len(self._best.shots) - len(model.shots)
        is_whole = lost_shots <= _MISSING_WITHOUT_MORE_FEATURES * len(self._best.shots)
        if is_whole and model.errors.mean() < _ERROR_WITH_OWN_FOCALS * self._best.errors.mean():
            return model
        say("That fits no better, so the views go on sharing their focal lengths.")
        return None

    def _with_all_points(self, model: Model) -> Model:
        if not self._colmap.leaves_points_out(len(self._shots)):
            return model
        folder = self._new_folder_name()
        write_model(model, self._colmap.work / folder)
        self._colmap.add_points(folder, len(self._shots))
        return _without_weak_shots(read_model(self._colmap.work / folder))

    def _with_refined_principal_point(self, model: Model) -> Model:
        _, sharers = np.unique([shot.camera.id for shot in model.shots.values()], return_counts=True)
        is_spherical = any(shot.camera.model == "EQUIRECTANGULAR" for shot in model.shots.values())
        if sharers.min() < _SHOTS_FOR_PRINCIPAL_POINT or is_spherical:
            return model
        folder = self._new_folder_name()
        write_model(model, self._colmap.work / folder)
        self._colmap.adjust(folder)
        refined = _without_weak_shots(read_model(self._colmap.work / folder))
        for shot in refined.shots.values():
            size = np.array([shot.camera.width, shot.camera.height])
            if np.abs(shot.camera.parameters[1:3] - size / 2).max() > _MAX_PRINCIPAL_SHIFT * size.max():
                return model
        return refined if len(refined.shots) == len(model.shots) else model

    def _missing(self) -> list[int]:
        return [index for index in range(len(self._shots)) if index not in self._best.shots]

    def _missing_share(self) -> float:
        return len(self._missing()) / len(self._shots)

    def _new_folder_name(self) -> str:
        self._folders_used += 1
        return f"models{self._folders_used}"


def _without_weak_shots(model: Model) -> Model:
    """Dropping a shot takes points from others, so this goes on until all that are left see enough."""
    while True:
        strong = {index: shot for index, shot in model.shots.items() if len(shot.point_rows) >= _MIN_POINTS_SEEN}
        if len(strong) < diagnosis.MIN_SHOTS:
            return NO_MODEL
        if len(strong) == len(model.shots):
            return model.with_shots(strong)
        model = model.with_shots(strong)
