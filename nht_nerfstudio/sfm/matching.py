"""Matching the shots' features, and matching more where the first pairs tie a shot only weakly to the others."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from nht_nerfstudio.console import progress
from nht_nerfstudio.sfm.colmap import Colmap
from nht_nerfstudio.sfm.database import Database, Pair
from nht_nerfstudio.sfm.gps import local_positions
from nht_nerfstudio.sfm.guided import guided_matches
from nht_nerfstudio.sfm.pairs import Reach, choose_pairs, pairs_by_way_of_others, similarities
from nht_nerfstudio.sfm.shots import Shot

_FIRST_REACH = Reach(gaps=(1, 2, 4), look_alikes=3, nearest=6)
_FURTHER_REACH = Reach(gaps=(1, 2, 3, 4), look_alikes=8, nearest=14)
# A shot is weakly tied unless so many of its pairs have so many verified matches.
_STRONG_PAIRS = 3
_STRONG_MATCHES = 100
# Guided matching is for pairs with fewer than this.
_PLENTY_OF_MATCHES = 300


class Matcher:
    def __init__(self, colmap: Colmap, database: Database, shots: Sequence[Shot]) -> None:
        self._colmap = colmap
        self._database = database
        self._shots = shots
        self._similarity = similarities(database, len(shots))
        self._positions = local_positions(shots)
        self._guided: set[Pair] = set()

    def match_first(self) -> None:
        self._match(self._chosen(range(len(self._shots)), _FIRST_REACH) | self._across_lenses())

    def weakly_tied(self) -> set[int]:
        counts = self._database.inlier_counts()
        strong = [shot for pair, count in counts.items() if count >= _STRONG_MATCHES for shot in pair]
        needed = min(_STRONG_PAIRS, len(self._shots) - 1)
        return set(np.flatnonzero(np.bincount(strong, minlength=len(self._shots)) < needed).tolist())

    def match_more(self, shots: Collection[int]) -> None:
        """Gives the shots more pairs, and their pairs more matches."""
        by_way_of_others = pairs_by_way_of_others(self._database.inlier_counts(), shots, _FURTHER_REACH.look_alikes)
        self._match(self._chosen(shots, _FURTHER_REACH) | by_way_of_others)
        self._guide(shots)

    def match_anew(self, renewed: Collection[int]) -> None:
        """Matches shots that have new features, with their first partners and with those that they had matched."""
        counts = {pair: n for pair, n in self._database.inlier_counts().items() if set(pair) & set(renewed)}
        self._database.forget_pairs(counts)
        self._guided.difference_update(counts)
        self._match({pair for pair, count in counts.items() if count} | self._chosen(renewed, _FIRST_REACH))

    def verify_anew(self, all_pairs: bool = False) -> None:
        """Follows a change of the cameras. Pairs that had no geometry stay without, unless `all_pairs`."""
        counts = self._database.inlier_counts()
        pairs = [pair for pair, count in counts.items() if count or all_pairs]
        self._database.forget_verification(pairs)
        self._colmap.match(pairs)

    def _guide(self, shots: Collection[int]) -> None:
        wanted = set(shots)
        counts = self._database.inlier_counts()
        pairs = [pair for pair, count in counts.items() if 0 < count < _PLENTY_OF_MATCHES and wanted & set(pair)]
        found = {}
        pairs = [pair for pair in pairs if pair not in self._guided]
        for pair in progress(pairs, len(pairs), "Guided matching"):
            matches = guided_matches(self._database, pair, max(self._shots[pair[0]].working_size))
            if len(matches) > counts[pair]:
                found[pair] = matches
        self._guided.update(pairs)
        self._database.set_matches(found)
        self._colmap.match(found)

    def _chosen(self, shots: Iterable[int], reach: Reach) -> set[Pair]:
        return choose_pairs(self._similarity, self._positions, shots, reach)

    def _across_lenses(self) -> set[Pair]:
        """What passes out of one lens of a 360° camera comes into the other."""
        index_from_name = {shot.name: index for index, shot in enumerate(self._shots)}
        twins = [(index_from_name[shot.twin], index) for index, shot in enumerate(self._shots) if shot.twin]
        steps = (-8, -4, 4, 8)
        return {
            (first, twins[place + step][1])
            for place, (first, _) in enumerate(twins)
            for step in steps
            if 0 <= place + step < len(twins) and first < twins[place + step][1]
        }

    def _match(self, pairs: set[Pair]) -> None:
        self._colmap.match(pairs - set(self._database.inlier_counts()))
