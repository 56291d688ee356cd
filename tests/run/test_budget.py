"""The size of a run follows its capture and --effort."""

import itertools

import pytest

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.run.budget import CaptureSize, budget
from nht_nerfstudio.run.settings import Request, resolve

ROOM = CaptureSize(300, 800 * 533)


def resolved(method, effort=1.0, **chosen):
    schedule, _, data = resolve(Request(method, effort=effort, chosen=chosen), ROOM)
    return schedule.steps, schedule.recipe.max_primitives, data.max_image_size


def test_a_larger_capture_gets_a_larger_budget():
    small, room = budget(CaptureSize(43, 360 * 640)), budget(ROOM)
    assert room.steps > 1.5 * small.steps and room.primitives > 2 * small.primitives
    assert room.strides > small.strides > budget(CaptureSize(9, 64 * 48)).strides == (1,)


def test_detail_gets_more_primitives():
    assert budget(ROOM._replace(detail=0.04)).primitives > 1.5 * budget(ROOM._replace(detail=0.01)).primitives


def test_an_object_gets_more_of_its_pixels_in_a_step():
    assert budget(ROOM._replace(coverage=0.25)).strides < budget(ROOM).strides


@pytest.mark.parametrize("method", ["nht", "nht-paper"])
def test_more_effort_gives_more_of_everything(method):
    sizes = [resolved(method, effort) for effort in (0.01, 0.1, 1, 10, 1000)]
    assert sizes[2] == resolved(method) and min(sizes[0]) >= 100
    for less, more in itertools.pairwise(sizes):
        assert less[0] < more[0] and less[1] < more[1] and less[2] <= more[2]
    assert sizes[3][2] > sizes[2][2]


def test_a_flag_wins_over_the_effort():
    flags = {"steps": 7, "max_primitives": 8, "effort": 10}
    assert resolved("nht", **flags)[:2] == resolved("nht-paper", **flags)[:2] == (7, 8)


@pytest.mark.parametrize("effort", [0, -1, "nan", "inf"])
def test_an_effort_that_cannot_be(effort):
    with pytest.raises(InputError, match="--effort is"):
        resolved("nht", float(effort))
