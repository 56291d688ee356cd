"""The coding that the page and compressed .nht files share. tests/web holds the page's reader to it."""

import pytest
import torch

from nht_nerfstudio.formats import chunks
from nht_nerfstudio.formats.columns import columns_from, primitives_from
from nht_nerfstudio.formats.quantised import finely_quantised
from nht_nerfstudio.primitives import KINDS
from nht_nerfstudio.scene.appearance import Appearance
from tests.scenes import random_pose, random_primitives


def cloud(kind, encoding="sincos", count=700):
    appearance = Appearance(kind, 48, encoding)
    return random_primitives(random_pose(), count, 48, kind=kind), appearance


@pytest.mark.parametrize("encoding", ["identity", "sh"])
@pytest.mark.parametrize("kind", KINDS)
def test_columns_hold_all_of_a_primitive(kind, encoding):
    primitives, appearance = cloud(kind, encoding)
    copy = primitives_from(columns_from(primitives, appearance), appearance)
    for name in ("means", "scales", "opacities", "features"):
        torch.testing.assert_close(getattr(copy, name), getattr(primitives, name), atol=1e-4, rtol=1e-4)
    if kind != "triangle":
        assert torch.cosine_similarity(copy.quats, primitives.quats).abs().min() > 1 - 1e-5


@pytest.mark.parametrize("kind", KINDS)
def test_a_chunk_gives_back_the_rounded_numbers_at_any_levels(kind):
    primitives, appearance = cloud(kind)
    primitives.means[3] = 1e30
    primitives.means[5] *= -1e6
    fine = finely_quantised(primitives, appearance)
    shifts = torch.randint(-12, 9, fine.levels.shape, generator=torch.Generator().manual_seed(0))
    quantised = fine.with_levels((fine.levels + shifts).float())
    (data,) = chunks.encode_chunks(quantised)
    read = chunks.decode_chunk(data, 700, like=quantised)
    assert torch.equal(read.levels, quantised.levels)
    assert torch.equal(read.columns, quantised.multiples().round() * quantised.steps() + quantised.origins)


def test_a_step_twice_as_large_saves_a_bit_of_each_number():
    fine = finely_quantised(*cloud("gaussian", count=8000))
    sizes = [len(next(chunks.encode_chunks(fine._replace(levels=fine.levels + shift)))) for shift in (2, 3)]
    assert 8 * (sizes[0] - sizes[1]) / fine.columns.numel() == pytest.approx(1, abs=0.1)
