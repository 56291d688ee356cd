"""Finding floaters in a finished scene, without its photos."""

import torch
from torch import Tensor

from nht_nerfstudio.editor.touching import touching
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.novel_views.extent import measure_extent
from nht_nerfstudio.scene.scene import Scene, viewpoints_of
from nht_nerfstudio.semantics.survey import coverage, training_views, weighted_sums

# A cluster is small if it has less than this share of the primitives, and of the pictures.
_SMALL = 0.002
# Things further from every camera than so many times the usual distance are sparse by nature.
_FAR = 1.5
# A primitive is haze if the pixels that it shows in have, on average, less than this share of its inverse distance.
_SEEN_THROUGH = 0.5
_MOST_FLOATERS = 0.5


def find_floaters(scene: Scene) -> Tensor:
    """Returns [N] which primitives are small clusters that touch nothing, or haze. They must all be finite."""
    if len(scene) == 0:
        return torch.zeros(0, dtype=torch.bool)
    centres = scene.primitives.centres.cpu()
    cameras = torch.stack([viewpoint.pose[:, 3] for viewpoint in viewpoints_of(scene)])
    is_near = torch.cdist(centres, cameras).amin(1) < _FAR * measure_extent(scene).distance
    weights, nearness = _look(scene)

    clusters = touching(scene).components()
    shares = clusters.bincount() / len(scene), clusters.bincount(weights) / weights.sum()
    is_adrift = (torch.maximum(*shares) < _SMALL)[clusters]
    floaters = is_near & (is_adrift | ((nearness < _SEEN_THROUGH) & (weights > 0)))
    if floaters.float().mean() > _MOST_FLOATERS:
        raise InputError("Most of the scene is so faint that it looks like floaters. Cut with a selection instead.")
    return floaters


def _look(scene: Scene) -> tuple[Tensor, Tensor]:
    """Returns each primitive's weight in the pictures, and its pixels' mean inverse distance over its own.

    A mean of distances would not do: the least bit of sky beside a thin thing makes it look far away.
    """
    sums = scene.primitives.means.new_zeros(len(scene), 2)
    for view in training_views(scene):
        distances = (scene.primitives.centres - view.camera_to_world[:, 3]).norm(dim=1).clamp(min=1e-12)
        inverses = coverage(scene, 1 / distances, view)
        of_view = weighted_sums(scene, view, torch.cat([torch.ones_like(inverses), inverses], dim=2))
        of_view[:, 1] *= distances
        sums += of_view
    weights, ratio_sums = sums.cpu().T
    return weights, ratio_sums / weights.clamp(min=1e-10)
