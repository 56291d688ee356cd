"""Bars, captions, a camera's carrier and the circles of fisheyes."""

import cv2
import numpy as np
import pytest

from benchmarks.poses import terrain
from nht_nerfstudio.sfm.framing import frame_shots
from nht_nerfstudio.sfm.shots import Shot, ShotList
from nht_nerfstudio.sfm.still_parts import find_bars
from tests.sfm import hall

SCENE = [terrain.picture(terrain.pose(0.4 * step, heading=3 * step), 240, 180) for step in range(10)]


@pytest.fixture
def framed(tmp_path):
    def frame(pictures):
        shots = ShotList(tmp_path / "images", tmp_path / "working")
        for number, pixels in enumerate(pictures):
            shots.add(Shot(f"{number}.png", pixels.shape[1], pixels.shape[0], "camera"), pixels)
        frame_shots(shots)
        return shots

    return frame


def between_blurred_bars(pixels):
    frame = cv2.GaussianBlur(cv2.resize(pixels, (400, 180)), (0, 0), 9)
    frame[:, 80:320] = pixels
    return frame


@pytest.mark.parametrize(
    "with_bars",
    [
        lambda pixels: np.pad(pixels, ((0, 0), (130, 130), (0, 0))),
        lambda pixels: np.pad(pixels, ((24, 24), (0, 0), (0, 0)), constant_values=255),
        lambda pixels: np.pad(pixels, ((80, 70), (30, 50), (0, 0)), constant_values=16),
        between_blurred_bars,
    ],
    ids=["black", "white", "all round", "blurred"],
)
def test_bars_are_cropped(framed, with_bars, capsys):
    shots = framed(map(with_bars, SCENE))
    height, width, _ = shots.pixels(9).shape
    assert 234 <= width <= 240 and 174 <= height <= 180
    assert (shots.shots[9].width, shots.shots[9].height) == (width, height)
    assert cv2.matchTemplate(SCENE[9], shots.pixels(9), cv2.TM_CCOEFF_NORMED).max() > 0.98
    assert shots.mask(9) is None
    assert "are cropped" in capsys.readouterr().out


@pytest.mark.parametrize(("place", "opacity"), [((6, 172), 1.0), ((140, 16), 0.6), ((80, 90), 0.8)])
def test_a_clock_is_masked_wherever_it_stands(framed, place, opacity, capsys):
    inks = [
        cv2.putText(np.zeros((180, 240), np.uint8), f"REC 12:0{second}", place, cv2.FONT_HERSHEY_SIMPLEX, 0.5, 255, 2)
        for second in range(10)
    ]
    covers = [opacity * ink[..., None] / 255 for ink in inks]
    shots = framed(np.uint8(pixels * (1 - cover) + 255 * cover) for pixels, cover in zip(SCENE, covers, strict=True))
    assert not shots.mask(0)[np.any(inks, axis=0)].any()
    assert shots.mask(0).mean() > 0.88
    assert "stands still in the frame" in capsys.readouterr().out


def test_the_swaying_carrier_of_a_360_degree_camera_is_masked(framed):
    sways = [(160 + step % 3 * 2, 160) for step in range(10)]
    figures = [cv2.ellipse(np.zeros((160, 320), np.uint8), sway, (36, 56), 0, 0, 360, 1, -1) > 0 for sway in sways]
    views = [hall.picture(pose, hall.spherical_rays(320)) for pose in hall.walk(10, turn=9)]
    shots = framed(np.where(figure[..., None], np.uint8(35), view) for figure, view in zip(figures, views, strict=True))
    assert not shots.mask(0)[np.any(figures, axis=0)].any()
    assert shots.mask(0).mean() > 0.88


@pytest.mark.parametrize("rows", [(160, 0), (160, 10), (136, 0)], ids=["plain", "in a 16:9 frame", "with a cap"])
def test_a_360_degree_picture_stays_whole(framed, rows):
    shown, bars = rows
    views = [hall.picture(pose, hall.spherical_rays(320))[:shown] for pose in hall.walk(6, turn=9)]
    shots = framed(np.pad(view, ((bars, bars + 160 - shown), (0, 0), (0, 0))) for view in views)
    assert {(shot.lens, shot.width, shot.height) for shot in shots.shots} == {("spherical", 320, 160)}
    assert shown == 160 or not shots.mask(0)[shown:].any()


def on_black(pixels):
    return pixels * (np.hypot(*np.mgrid[-90:90, -120:120]) < 60)[..., None]


def on_a_turntable(pixels):
    """The knob on top is round, and so looks the same from all sides."""
    return cv2.rectangle(on_black(pixels), (114, 18), (126, 32), (200, 200, 200), -1)


def under_a_plain_sky(pixels):
    skyline = 40 + 25 * np.sin(np.arange(240) / 30 + pixels.sum() % 7)
    return np.where((np.arange(180)[:, None] < skyline)[..., None], np.uint8(230), pixels)


def cut_out(pixels):
    return np.dstack([pixels, np.pad(np.full((120, 200), 255, np.uint8), ((30, 30), (20, 20)))])


@pytest.mark.parametrize(
    "change", [np.copy, on_a_turntable, under_a_plain_sky, cut_out, lambda pixels: SCENE[0] // 2 + pixels // 32]
)
def test_a_backdrop_a_sky_and_a_still_cameras_scene_are_left_alone(framed, change, capsys):
    shots = framed(map(change, SCENE))
    assert (shots.shots[0].box, shots.shots[0].lens, shots.mask(0)) == (None, "pinhole", None)
    assert "Cropping" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arrange", "lenses"),
    [
        (lambda front, back: np.pad(front, ((6, 2), (40, 44), (0, 0))), 1),
        (lambda front, back: front[20:-20], 1),
        (lambda front, back: np.hstack([front, back]), 2),
        (lambda front, back: np.vstack([front, back]), 2),
        (lambda front, back: np.pad(np.hstack([front, back]), ((0, 20), (0, 0), (0, 0))), 2),
    ],
    ids=["whole", "cut", "side by side", "stacked", "over a bar"],
)
def test_each_circle_is_a_fisheye_view(framed, arrange, lenses):
    shots = framed(arrange(hall.circular(pose), hall.circular(hall.turned_round(pose))) for pose in hall.walk(6))
    assert [shot.lens for shot in shots.shots] == ["fisheye"] * 6 * lenses
    assert [shot.twin for shot in shots.shots[6:]] == [shot.name for shot in shots.shots[:6]] * (lenses - 1)
    last = shots.shots[-1]
    assert last.width == pytest.approx(160, abs=2)
    assert last.centre == pytest.approx((0.5, 0.5), abs=0.01)
    assert not shots.mask(-1)[0, 0] and shots.mask(-1)[60, 10]


@pytest.mark.parametrize("edge", [120, 240, 270])
def test_the_line_between_a_wall_and_a_table_is_no_bar(edge):
    rows, columns = np.mgrid[:360, :640]
    is_subject = np.hypot((rows - 180) / 120, (columns - 320) / 90) < 1
    textures = np.random.default_rng(0).uniform(0, 255, (8, 360, 640))
    pictures = np.where(is_subject, textures, np.where(rows < edge, 200, 170)).astype(np.float32)
    assert find_bars(pictures) == (0, 0, 640, 360)
