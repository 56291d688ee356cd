import pytest
import torch

from nht_nerfstudio.novel_views.extent import SceneExtent
from nht_nerfstudio.novel_views.orbit import orbit
from nht_nerfstudio.scene.viewpoints import ring


@pytest.mark.parametrize(("cameras", "low", "high"), [(32, -2, -1.7), (5, 0.5, 2)])
def test_an_orbit_keeps_to_the_arc_that_was_photographed(cameras, low, high):
    focus = torch.zeros(3)
    extent = SceneExtent(ring(focus, 2.0)[:cameras], distances=torch.ones(1), focus=focus, up=torch.eye(3)[2])
    poses = torch.stack(orbit(extent, frames=24))
    positions = poses[:, :, 3]
    backs = poses[:, :, 2]
    assert torch.allclose(positions, 2 * backs, atol=1e-5)
    x, y, _ = positions.T
    assert low < x.min() < high
    assert y.std() > 0.3
