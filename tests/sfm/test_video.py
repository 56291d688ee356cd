import subprocess
import tracemalloc

import cv2
import imageio_ffmpeg
import numpy as np
import pytest

from benchmarks.poses import terrain
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.sfm.keyframes import Course, add_keyframes, choose_frames, measure_course
from nht_nerfstudio.sfm.shots import ShotList
from nht_nerfstudio.sfm.video import Video

GROUND = terrain.picture(terrain.pose(0, tilt=0), 1200, 96, focal=0.15)


def ffmpeg(*arguments):
    subprocess.run([imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", *map(str, arguments)], check=True)


def pan(lefts):
    return [np.ascontiguousarray(GROUND[:, left : left + 128]) for left in lefts]


def grey(pictures):
    return [cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY) for picture in pictures]


def first_picture(path):
    video = Video(path)
    return video.pixels(next(video.frames()))


def difference(first, second):
    return np.abs(first.astype(float) - second).mean()


def keyframes(tmp_path, *paths):
    shots = ShotList(tmp_path / "images", tmp_path / "working")
    add_keyframes(paths, shots, skip_unreadable=len(paths) > 1)
    return shots.shots


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return terrain.film(tmp_path_factory.mktemp("clip") / "a: clip é.mp4", pan(range(400, 520, 6)))


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("a.MOV", "-c copy"),
        ("a.mkv", "-c copy"),
        ("a.webm", "-c:v libvpx-vp9 -crf 8 -b:v 0 -cpu-used 8"),
        ("a.mp4", "-c:v libx265 -pix_fmt yuv420p10le -crf 8 -x265-params log-level=none"),
        ("variable.mkv", "-vf setpts=N*N/30/TB -fps_mode vfr -crf 8"),
        ("full-range.mp4", "-vf scale=out_range=pc:out_color_matrix=bt709 -color_range pc -colorspace bt709 -crf 8"),
        ("anamorphic.mp4", "-vf scale=256:96,setsar=1/2 -crf 8"),
    ],
)
def test_every_container_gives_the_same_frames(clip, tmp_path, name, flags):
    ffmpeg("-i", clip, *flags.split(), tmp_path / name)
    assert len(list(Video(tmp_path / name).frames())) == 20
    assert difference(first_picture(tmp_path / name), first_picture(clip)) < 4


@pytest.mark.parametrize("flags", ["90", "180", "-90", "0 -display_hflip", "90 -display_hflip"])
def test_frames_are_turned_as_ffmpeg_shows_them(clip, tmp_path, flags):
    ffmpeg("-display_rotation", *flags.split(), "-i", clip, "-c", "copy", tmp_path / "turned.mov")
    ffmpeg("-i", tmp_path / "turned.mov", "-frames:v", 1, tmp_path / "shown.png")
    assert difference(first_picture(tmp_path / "turned.mov"), cv2.imread(str(tmp_path / "shown.png"))[..., ::-1]) < 4


@pytest.mark.parametrize("transfer", ["arib-std-b67", "smpte2084"])
def test_hdr_gets_back_the_colours_that_it_was_made_from(tmp_path, transfer):
    patches = np.array([[(20, 20, 20), (110, 110, 110), (170, 60, 50), (60, 150, 70), (50, 70, 180)]], dtype=np.uint8)
    cv2.imwrite(str(tmp_path / "a.png"), patches.repeat(32, 0).repeat(32, 1)[..., ::-1])
    to_hdr = f"format=gbrp,zscale=tin=bt709:pin=bt709:t={transfer}:p=bt2020:m=bt2020nc:r=tv:npl=203,format=yuv420p10le"
    tags = ("-color_trc", transfer, "-color_primaries", "bt2020", "-colorspace", "bt2020nc")
    ffmpeg("-i", tmp_path / "a.png", "-vf", to_hdr, *tags, "-crf", 4, tmp_path / "a.mov")
    found = first_picture(tmp_path / "a.mov")[16, 16::32]
    pale = next(Video(tmp_path / "a.mov").frames()).to_ndarray(format="rgb24")[16, 16::32]
    assert difference(found[:2], patches[0, :2]) < 1.5
    # zscale takes HLG's system gamma of each channel and the standard of the luminance, which shifts strong colours.
    assert difference(found, patches[0]) < 7 < difference(pale, patches[0]) / 2


def test_frames_are_spaced_by_motion_and_a_tremor_is_none():
    lefts = [*range(400, 460, 2), *[460, 461] * 100, *range(462, 520, 2)]
    course = measure_course(grey(pan(lefts)))
    assert course.travelled[-1] == pytest.approx(118 / 128, rel=0.1)
    [chosen] = choose_frames([course])
    assert sum(30 <= index < 230 for index in chosen) <= 3
    assert len(chosen) >= 55


def test_the_sharpest_frame_of_each_window_wins_and_a_blurred_stretch_keeps_its_best():
    sharpness = np.tile([1.0, 1.0, 3.0, 1.0], 200)
    sharpness[400:500] /= 100
    [chosen] = choose_frames([Course(travelled=0.01 + 0.02 * np.arange(800), sharpness=sharpness)])
    assert chosen == set(range(2, 800, 4))


def test_blur_lowers_the_sharpness():
    sharp, other = grey(pan([400, 402]))
    sharpness = measure_course([sharp, cv2.blur(other, (5, 5))]).sharpness
    assert sharpness[1] < sharpness[0] / 2


def test_memory_does_not_grow_with_the_clip(tmp_path):
    peaks = []
    for repeats in (1, 10):
        path = terrain.film(tmp_path / f"{repeats}.mp4", pan(np.repeat(range(400, 460, 2), repeats)))
        tracemalloc.start()
        keyframes(tmp_path / str(repeats), path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # The extra frames alone would take 3 MB as grey thumbnails.
    assert peaks[1] < peaks[0] + 500_000


def test_clips_of_one_name_stay_apart_and_a_broken_one_is_named(clip, tmp_path, capsys):
    (tmp_path / clip.name).write_bytes(clip.read_bytes())
    (tmp_path / "broken.mp4").write_bytes(b"no video")
    shots = keyframes(tmp_path, clip, tmp_path / clip.name, tmp_path / "broken.mp4")
    assert len({shot.name for shot in shots}) == 40
    assert len({shot.camera for shot in shots}) == 2
    assert "broken.mp4 cannot be read as a video" in capsys.readouterr().out


def test_a_clip_that_is_cut_short_is_used_with_a_warning(clip, tmp_path, capsys):
    ffmpeg("-i", clip, "-g", 1, "-movflags", "faststart", tmp_path / "a.mp4")
    whole = (tmp_path / "a.mp4").read_bytes()
    (tmp_path / "a.mp4").write_bytes(whole[: len(whole) * 2 // 3])
    assert 8 < len(keyframes(tmp_path, tmp_path / "a.mp4")) < 20
    assert "cut short" in capsys.readouterr().out


def test_a_playlist_does_not_open_other_files(clip, tmp_path):
    (tmp_path / "other.mp4").write_bytes(clip.read_bytes())
    (tmp_path / "a.mp4").write_text("ffconcat version 1.0\nfile other.mp4\n")
    with pytest.raises(InputError, match="cannot be read as a video"):
        Video(tmp_path / "a.mp4")


def test_sound_alone_is_no_video(tmp_path):
    ffmpeg("-f", "lavfi", "-i", "sine=d=0.1", tmp_path / "a.mp4")
    with pytest.raises(InputError, match="no video in it"):
        Video(tmp_path / "a.mp4")
