"""Seed points from stereo between the photos."""

from collections.abc import Sequence

import torch
from scipy.spatial import KDTree

from nht_nerfstudio.stereo.depths import PhotoDepths
from nht_nerfstudio.stereo.matching import best_distances
from nht_nerfstudio.stereo.thumbnail import Points, Thumbnail, nearest_views

_CANDIDATES_PER_POINT = 4
_NEIGHBOURS = 8
_PLAIN_CHANCE = 0.1
# A blind sweep searches this many neighbours, and between these distances in scene units.
_SWEPT_NEIGHBOURS = 3
_NEAREST = 0.3
_FARTHEST = 8.0


def dense_points(depths: Sequence[PhotoDepths], count: int, generator: torch.Generator) -> Points:
    """Returns at most `count` points. Plain regions get few, and what few photos show gets more than its share."""
    parts = []
    chances = []
    for photo, distances, is_plain, *_ in depths:
        share = _CANDIDATES_PER_POINT * count / (len(depths) * len(distances))
        draws = torch.rand(len(distances), generator=generator)
        pixels = (distances.isfinite() & (draws < share)).nonzero()[:, 0]
        parts.append(Points(photo.position + photo.directions[pixels] * distances[pixels, None], photo.colours[pixels]))
        chances.append(torch.where(is_plain[pixels], _PLAIN_CHANCE, 1.0) / (distances[pixels] * photo.pixel_angle))
    points = Points.joined(parts)
    if len(points.positions) <= _NEIGHBOURS:
        return points
    # A candidate's chance grows with the space round it, in pixels of its photo.
    spacing, _ = KDTree(points.positions.numpy()).query(points.positions.numpy(), k=[_NEIGHBOURS])
    weights = torch.cat(chances) * torch.from_numpy(spacing[:, 0]).float()
    # The largest ratios of weight to an exponential draw are a weighted sample without replacement.
    ratios = weights / torch.empty_like(weights).exponential_(generator=generator)
    return points.rows(ratios.topk(min(count, len(ratios) // 2)).indices)


def swept_points(photos: Sequence[Thumbnail], count: int, unit: float, generator: torch.Generator) -> Points:
    """Returns about `count` points, as a last resort. They are unconfirmed, and random where no neighbour agrees."""
    per_photo = max(1, count // len(photos))
    neighbours = nearest_views(torch.stack([photo.pose for photo in photos]), unit, _SWEPT_NEIGHBOURS)
    parts = []
    for photo, indices in zip(photos, neighbours.tolist(), strict=True):
        others = [photos[index] for index in indices if photo.is_central and photos[index].is_central]
        inverse = best_distances(photo, others, _NEAREST * unit)
        # The constants prefer matched pixels, and give a photo that shows no surface its points too.
        chances = photo.is_solid + 10 * inverse.isfinite() + 1e-9
        pixels = torch.multinomial(chances, per_photo, replacement=True, generator=generator)
        anywhere = unit * _NEAREST * (_FARTHEST / _NEAREST) ** torch.rand(per_photo, generator=generator)
        distances = (1 / inverse[pixels]).clamp(max=_FARTHEST * unit).where(inverse[pixels].isfinite(), anywhere)
        origins, directions = photo.rays(pixels)
        parts.append(Points(origins + directions * distances[:, None], photo.colours[pixels]))
    return Points.joined(parts)
