import numpy as np
import torch

from nht_nerfstudio.demo.capture import orbit, photograph
from nht_nerfstudio.demo.world import surface_distances
from nht_nerfstudio.render.lens import Lens, View
from nht_nerfstudio.training.objective import Example
from nht_nerfstudio.training.sweep import Thumbnail, swept_points


def thumbnail(view):
    pose = torch.from_numpy(view.camera_to_world[:3]).float()
    directions = pose[:, :3].T @ torch.from_numpy(view.rays()[1]).float()
    lens = Lens(directions.view(3, view.height, view.width))
    return Thumbnail.of(Example(View(lens, pose), torch.from_numpy(photograph(view).copy())))


def test_points_land_nearer_the_surfaces_than_those_of_lone_photos():
    photos, generator = [thumbnail(view) for view in orbit(40, 64, 48)[:6]], torch.Generator().manual_seed(0)
    swept = swept_points(photos, 200, 2.0, generator)[0]
    blind = torch.cat([swept_points([photo], 200, 2.0, generator)[0] for photo in photos])
    assert blind.isfinite().all() and len(swept) == 1200
    assert np.median(surface_distances(swept.numpy())) < np.median(surface_distances(blind.numpy())) / 3
