"""The holes of a part, in a square grid of nodes."""

import pytest
import torch

from nht_nerfstudio.semantics.graph import Graph
from nht_nerfstudio.semantics.holes import with_holes_filled

SIDE = 12
CENTRES = torch.cartesian_prod(torch.arange(SIDE), torch.arange(SIDE), torch.arange(1)).float()
FROM_MIDDLE = (CENTRES[:, :2] - (SIDE - 1) / 2).abs().amax(1)
PICTURE = FROM_MIDDLE < 2
FRAME = (FROM_MIDDLE < 3) & ~PICTURE
SURROUNDINGS = FROM_MIDDLE > 3


def filled(part, loose, centres=CENTRES, against=0.1):
    """All ties are firm but those round the nodes `loose`. The evidence is 1 in the part."""
    first, second = (torch.cdist(CENTRES, CENTRES).triu() == 1).nonzero().T
    graph = Graph.of(SIDE**2, first, second, torch.where(loose[first] != loose[second], 0.01, 1.0))
    return with_holes_filled(graph, part, torch.where(part, 1.0, -against), centres)


def test_a_picture_comes_with_its_frame():
    assert torch.equal(filled(FRAME, loose=SURROUNDINGS), FRAME | PICTURE)


def test_firm_ties_outweigh_the_evidence_against_a_picture():
    assert torch.equal(filled(FRAME, loose=SURROUNDINGS, against=1.0), FRAME | PICTURE)


@pytest.mark.parametrize(("raised", "height", "is_hole"), [(16, 0.2, True), (1, 3.0, True), (16, 1.0, False)])
def test_a_picture_may_stand_out_of_its_frame_a_little(raised, height, is_hole):
    centres = CENTRES.clone()
    centres[PICTURE.nonzero()[:raised], 2] = height
    assert torch.equal(filled(FRAME, SURROUNDINGS, centres), FRAME | (PICTURE & is_hole))


def test_a_thing_that_only_stands_in_the_frame_stays_out():
    assert torch.equal(filled(FRAME, loose=PICTURE), FRAME)


@pytest.mark.parametrize("roughness", [0.0, 0.003, 0.1])
def test_the_wall_round_a_flat_part_stays_out_although_it_is_tied_firmly(roughness):
    jitter = torch.randn(CENTRES.shape, generator=torch.Generator().manual_seed(0))
    centres = CENTRES + torch.tensor([0.2, 0.2, roughness]) * jitter
    assert torch.equal(filled(PICTURE, SURROUNDINGS, centres), PICTURE)


def test_a_part_of_a_few_nodes_stays_as_it_is():
    few = torch.arange(SIDE**2) < 3
    assert torch.equal(filled(few, loose=SURROUNDINGS), few)
