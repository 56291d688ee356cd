"""Seed points for an object on a transparent or plain background: the surface of its visual hull."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nht_nerfstudio.stereo.thumbnail import Points, Thumbnail

# The first pass looks for the object between these distances from the cameras, in scene units.
_NEAREST = 0.05
_FARTHEST = 8.0
_PROBES_PER_VIEW = 16
_PROBE_STEPS = 400
_STEPS = 128
_MAX_CARVING_VIEWS = 40
# A point of the hull must lie in at least this share of the photos.
_MIN_SHARE_IN_VIEW = 0.5
# Silhouettes describe an object only if at least this share of the rays through them meets the hull.
_MIN_SHARE_OF_HITS = 0.6


def carve(photos: Sequence[Thumbnail], count: int, unit: float, generator: torch.Generator) -> Points | None:
    """Returns about `count` points, each where a ray through a silhouette first enters all the other silhouettes.

    Returns None if the silhouettes do not enclose an object, as when only the sky is transparent.
    """
    cut_out = [photo for photo in photos if photo.is_central and photo.is_empty.any()]
    if len(cut_out) < 3:
        return None
    carvers = [cut_out[index] for index in torch.randperm(len(cut_out), generator=generator)[:_MAX_CARVING_VIEWS]]

    origins, directions, _ = _silhouette_rays(cut_out, _PROBES_PER_VIEW, generator)
    distances = unit * _NEAREST * (_FARTHEST / _NEAREST) ** torch.linspace(0, 1, _PROBE_STEPS)
    first_steps, has_hit = _enter_hull(carvers, origins, directions, distances.expand(len(origins), -1))
    if len(has_hit) == 0 or has_hit.float().mean() < _MIN_SHARE_OF_HITS:
        return None
    entries = distances[first_steps[has_hit]]
    near, far = 0.9 * entries.min(), 1.1 * entries.max()

    origins, directions, colours = _silhouette_rays(cut_out, max(1, count // len(cut_out)), generator)
    shares = (torch.arange(_STEPS) + torch.rand(len(origins), 1, generator=generator)) / _STEPS
    distances = near * (far / near) ** shares
    first_steps, has_hit = _enter_hull(carvers, origins, directions, distances)
    return Points(origins + directions * distances.gather(1, first_steps[:, None]), colours).rows(has_hit)


def _silhouette_rays(
    photos: Sequence[Thumbnail], per_photo: int, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the origins, directions and colours of random rays that meet the object."""
    parts = []
    for photo in photos:
        pixels = photo.random_solid_pixels(per_photo, generator)
        parts.append((*photo.rays(pixels), photo.colours[pixels]))
    origins, directions, colours = map(torch.cat, zip(*parts, strict=True))
    return origins, directions, colours


def _enter_hull(
    carvers: Sequence[Thumbnail], origins: Tensor, directions: Tensor, distances: Tensor
) -> tuple[Tensor, Tensor]:
    """Tries the distances [R, S] along each ray. Returns the first that is in the hull, and whether there is one.

    A ray counts only if a silhouette has carved away the step before. Otherwise it has merely come into view.
    """
    points = (origins[:, None] + directions[:, None] * distances[..., None]).flatten(0, 1)
    remaining = torch.arange(len(points))
    sightings = torch.zeros(len(points))
    for photo in carvers:
        pixels, in_view = photo.project(points[remaining])
        sightings[remaining] += in_view
        remaining = remaining[~(in_view & photo.is_empty[pixels])]
    is_carved = torch.ones(len(points), dtype=torch.bool).index_fill_(0, remaining, False).view_as(distances)
    in_hull = ~is_carved & (sightings.view_as(distances) >= _MIN_SHARE_IN_VIEW * len(carvers))
    first_steps = in_hull.byte().argmax(1)
    was_carved = is_carved.gather(1, (first_steps - 1).clamp(min=0)[:, None])[:, 0]
    return first_steps, in_hull.any(1) & was_carved
