"""Which shots of a model can be trusted.

The global mapper gives a pose to every shot that matches another. But a few shots that hang on the rest by a thread
can swing far out of place, and their reprojection errors stay as low as any.
"""

import numpy as np
from scipy.sparse import csr_array

from nht_nerfstudio.sfm.diagnosis import MIN_SHOTS
from nht_nerfstudio.sfm.model import NO_MODEL, Model

# A pose that rests on fewer points than this is not trusted.
_MIN_POINTS_SEEN = 15
# A shot is held in place by so many points that two shots which are held already see too.
_MIN_POINTS_HELD = 8


def trusted_part(model: Model) -> Model:
    """Returns the largest part of the model whose shots hold each other in place."""
    model = _without_weak_shots(model)
    loose = list(model.shots)
    if not loose:
        return model
    rows = [np.unique(shot.point_rows) for shot in model.shots.values()]
    starts = np.cumsum([0, *map(len, rows)])
    sees = csr_array((np.ones(starts[-1]), np.concatenate(rows), starts), shape=(len(rows), len(model.points)))
    shared = (sees @ sees.T).toarray()
    np.fill_diagonal(shared, 0)

    largest = np.zeros(len(rows), dtype=bool)
    untried = np.ones(len(rows), dtype=bool)
    while 2 * untried.sum() > largest.sum():  # Parts may overlap a little.
        first = int(np.argmax(np.where(untried, shared.sum(axis=1), -1)))
        held = _grown(sees, [first, int(shared[first].argmax())])
        untried &= ~held
        largest = max(largest, held, key=np.sum)
    kept = {index: model.shots[index] for index, is_held in zip(loose, largest, strict=True) if is_held}
    return _without_weak_shots(model.with_shots(kept))


def _grown(sees: csr_array, seeds: list[int]) -> np.ndarray:
    held = np.zeros(sees.shape[0], dtype=bool)
    viewers = np.zeros(sees.shape[1])
    new = np.array(seeds)
    while len(new):
        held[new] = True
        viewers += sees[new].sum(axis=0)
        new = np.flatnonzero((sees @ (viewers >= 2) >= _MIN_POINTS_HELD) & ~held)
    return held


def _without_weak_shots(model: Model) -> Model:
    """Dropping a shot takes points from others, so this goes on until all that are left see enough."""
    while True:
        strong = {index: shot for index, shot in model.shots.items() if len(shot.point_rows) >= _MIN_POINTS_SEEN}
        if len(strong) < MIN_SHOTS:
            return NO_MODEL
        if len(strong) == len(model.shots):
            return model.with_shots(strong)
        model = model.with_shots(strong)
