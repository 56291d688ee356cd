"""The search for one model of all the shots. It starts cheap, and tries harder only while that gains shots."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from nht_nerfstudio.console import say
from nht_nerfstudio.sfm import diagnosis
from nht_nerfstudio.sfm.cameras import first_cameras
from nht_nerfstudio.sfm.colmap import Colmap
from nht_nerfstudio.sfm.features import find_affine_features, find_faint_features, find_features
from nht_nerfstudio.sfm.fisheyes import with_fisheyes
from nht_nerfstudio.sfm.mapping import Mapping
from nht_nerfstudio.sfm.matching import Matcher
from nht_nerfstudio.sfm.model import NO_MODEL, Model
from nht_nerfstudio.sfm.refinement import refined
from nht_nerfstudio.sfm.shots import ShotList
from nht_nerfstudio.sfm.tears import tear_warnings
from nht_nerfstudio.sfm.tracking import add_tracks

# The search ends once at most this share of the shots is missing, and fails if in the end more than the next is.
_MISSING_TO_STOP = 0.019
_MISSING_TO_FAIL = 0.5
# A retry has earned the next one if it finds this share of the missing shots.
_WORTHWHILE_GAIN = 0.1
# A retry for at most so many shots takes seconds.
_FEW_MISSING = 2
# Finding features anew costs more than all else. A large capture does without it if it lacks at most this share.
_MISSING_WITHOUT_MORE_FEATURES = 0.05
_LARGE_CAPTURE = 30
_GAP_MARGIN = 4


class Search:
    """Messages call the footage `source`."""

    def __init__(self, source: Path, colmap: Colmap, shot_list: ShotList) -> None:
        self._source = source
        self._colmap = colmap
        self._shot_list = shot_list
        self._shots = shot_list.shots
        self._database = find_features(colmap, shot_list)
        self._database.set_cameras(first_cameras(self._shots))
        self._matcher = Matcher(colmap, self._database, self._shots)
        self._mapping = Mapping(colmap, self._database, self._shots)
        self._best = NO_MODEL

    def run(self) -> tuple[Model, list[str]]:
        """Returns the model, at the size of the working copies, and any warnings about it.

        Raises InputError if the footage gives none.
        """
        self._first_try()
        self._retry()
        if self._is_failing():
            raise diagnosis.too_little_overlap(self._source, len(self._best.shots), len(self._shots))
        diagnosis.check_parallax(self._source, self._best)
        model = refined(self._best, self._shots, self._mapping, self._with_own_focals)
        return model, tear_warnings(model, self._database.inlier_counts(), [shot.name for shot in self._shots])

    def _first_try(self) -> None:
        self._matcher.match_first()
        diagnosis.check_camera_moves(self._source, self._database, self._shots)
        if (shots := with_fisheyes(self._shots, self._database)) != self._shots:
            self._shots[:] = shots
            self._database.set_cameras(first_cameras(shots))
            self._matcher.verify_anew(all_pairs=True)
        self._best = self._mapping.from_scratch(self._colmap.mappers[0])
        if self._is_failing():
            diagnosis.check_after_failure(self._source, self._database, self._shots)

    def _retry(self) -> None:
        """A retry that gains too little is the last, unless the next is cheap or the search would otherwise fail."""
        retries: dict[str, Callable[[], None]] = {
            "fainter features and more matches": self._try_more_matches,
            "simpler lenses": self._try_simpler_lenses,
            "more features": self._try_more_features,
        }
        for remedy, retry in retries.items():
            missing = len(self._missing())
            is_large = len(self._shots) > _LARGE_CAPTURE and retry == self._try_more_features
            if missing <= (_MISSING_WITHOUT_MORE_FEATURES if is_large else _MISSING_TO_STOP) * len(self._shots):
                return
            if retry == self._try_simpler_lenses and not self._is_failing():
                continue
            say(f"{len(self._best.shots)} of {len(self._shots)} views fit together so far. Trying {remedy}.")
            retry()
            is_fruitless = len(self._missing()) > (1 - _WORTHWHILE_GAIN) * missing
            if is_fruitless and missing > _FEW_MISSING and not self._is_failing():
                say("That gained little or nothing, so the search ends here.")
                return

    def _try_more_matches(self) -> None:
        missing = self._missing()
        # The views round a gap are posed, but are often as weakly tied as those in it.
        doubtful = sorted({*missing, *self._matcher.weakly_tied().intersection(self._around(missing, _GAP_MARGIN))})
        self._matcher.match_anew(find_faint_features(self._colmap, self._database, self._shot_list, doubtful))
        self._matcher.match_more(doubtful)
        add_tracks(self._colmap, self._database, self._shot_list, missing)
        self._map_again()

    def _try_simpler_lenses(self) -> None:
        """The distortion of a long lens whose focal length is not stated can stray, and take the model with it."""
        self._database.set_cameras(first_cameras(self._shots, most_terms=0))
        # A model can be extended only under the cameras that it was made with.
        earlier, self._best = self._best, NO_MODEL
        self._map_again()
        if len(self._best.shots) <= len(earlier.shots):
            self._best = earlier
            self._database.set_cameras(first_cameras(self._shots))

    def _try_more_features(self) -> None:
        """Only the missing shots and their neighbours get them."""
        renewed = self._around(self._missing(), 1)
        find_affine_features(self._colmap, self._database, self._shot_list, renewed)
        self._matcher.match_anew(renewed)
        self._matcher.match_more(renewed)
        self._map_again()

    def _map_again(self) -> None:
        """A model that has most shots is extended, which costs far less than a new one."""
        for mapper in self._colmap.mappers:
            if self._is_failing():
                self._keep_if_larger(self._mapping.from_scratch(mapper))
        if self._best.shots:
            self._keep_if_larger(self._mapping.extended(self._best))

    def _with_own_focals(self) -> Model:
        self._database.set_cameras(first_cameras(self._shots, one_for_each_shot=True))
        self._matcher.verify_anew()
        return self._mapping.from_scratch("incremental")

    def _keep_if_larger(self, model: Model) -> None:
        if len(model.shots) > len(self._best.shots):
            self._best = model

    def _missing(self) -> list[int]:
        return [index for index in range(len(self._shots)) if index not in self._best.shots]

    def _around(self, shots: list[int], margin: int) -> list[int]:
        return np.unique(np.add.outer(shots, np.arange(-margin, margin + 1)).clip(0, len(self._shots) - 1)).tolist()

    def _is_failing(self) -> bool:
        return len(self._missing()) > _MISSING_TO_FAIL * len(self._shots)
