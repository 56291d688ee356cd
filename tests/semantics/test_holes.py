"""The holes of a part, in a square grid of nodes."""

import torch

from nht_nerfstudio.semantics.graph import Graph
from nht_nerfstudio.semantics.holes import with_holes_filled

SIDE = 12
CENTRES = torch.cartesian_prod(torch.arange(SIDE), torch.arange(SIDE), torch.arange(1)).float()
FROM_MIDDLE = (CENTRES[:, :2] - (SIDE - 1) / 2).abs().amax(1)
PICTURE = FROM_MIDDLE < 2
FRAME = (FROM_MIDDLE < 3) & ~PICTURE
SURROUNDINGS = FROM_MIDDLE > 3


def filled(part, loose):
    """All ties are firm but those round the nodes `loose`. The evidence is 1 in the part."""
    first, second = (torch.cdist(CENTRES, CENTRES).triu() == 1).nonzero().T
    graph = Graph.of(SIDE**2, first, second, torch.where(loose[first] != loose[second], 0.01, 1.0))
    return with_holes_filled(graph, part, torch.where(part, 1.0, -0.1), CENTRES)


def test_a_picture_comes_with_its_frame():
    assert torch.equal(filled(FRAME, loose=SURROUNDINGS), FRAME | PICTURE)


def test_a_thing_that_only_stands_in_the_frame_stays_out():
    assert torch.equal(filled(FRAME, loose=PICTURE), FRAME)


def test_what_is_tied_firmly_but_lies_beside_the_part_stays_out():
    assert torch.equal(filled(PICTURE, loose=SURROUNDINGS), PICTURE)


def test_a_part_of_a_few_nodes_stays_as_it_is():
    few = torch.arange(SIDE**2) < 3
    assert torch.equal(filled(few, loose=SURROUNDINGS), few)
