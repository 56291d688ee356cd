import math

import pytest
import torch

from nht_nerfstudio.initialisation.primitives import distinct_points, initial_primitives
from nht_nerfstudio.primitives import KINDS
from nht_nerfstudio.stereo.thumbnail import Points
from nht_nerfstudio.training.recipe import Recipe
from tests.scenes import random_pose


def test_initial_primitives_are_as_in_the_paper():
    grid = torch.cartesian_prod(*[torch.arange(5.0) * 2] * 3)
    generator = torch.Generator().manual_seed(0)
    points = distinct_points(Points(torch.cat([grid, grid]), torch.zeros(250, 3)), 1000, generator)
    start = initial_primitives(points, Recipe(), 1.0, generator)
    assert len(start.means) == 125 and torch.allclose(start.scales.exp(), torch.tensor(0.2))
    assert not start.opacities.any() and 1.56 < start.features.abs().max() <= math.pi / 2
    assert len(distinct_points(points, 7, generator).positions) == 7


@pytest.mark.parametrize("kind", KINDS)
def test_primitives_can_start_flat_on_their_surface(kind):
    rotation = random_pose()[:, :3]
    wall = torch.cartesian_prod(torch.arange(6.0), torch.arange(6.0), torch.zeros(1)) @ rotation.T
    start = initial_primitives(Points(wall, torch.zeros(36, 3)), Recipe(kind, start_flat=True), 1.0, torch.Generator())
    start = start.map(torch.Tensor.double)
    ray = rotation[None, :, 2].double()
    normals = start.kind.reference_hits(start, -ray, ray, torch.ones(36)).normals
    assert (normals @ ray[0]).abs().min() > 0.999
