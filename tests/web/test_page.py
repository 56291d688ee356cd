"""The exported file, without a browser."""

import math
from dataclasses import replace

import torch

from nht_nerfstudio.novel_views.extent import measure_extent
from nht_nerfstudio.novel_views.visit import round_trip
from nht_nerfstudio.scene.viewpoints import ring
from nht_nerfstudio.web.page import viewer_html
from tests.samples import sample


def test_the_viewer_is_small_and_names_no_host():
    text = viewer_html("title", poster="")
    assert len(text.encode()) < 130_000
    assert "://" not in text.replace("xmlns='http://www.w3.org/2000/svg'", "")


def test_the_tour_goes_round_a_shuffled_ring_in_order():
    shuffle = torch.randperm(8, generator=torch.Generator().manual_seed(0))
    level_cameras = ring(torch.zeros(3), 2.0)[1::4]
    extent = measure_extent(replace(sample(), viewpoints=tuple(level_cameras[index] for index in shuffle)))
    tour = round_trip(extent)
    assert tour[0] == 0
    assert {math.remainder(step, 8) for step in shuffle[tour].diff().tolist()} in ({1}, {-1})
