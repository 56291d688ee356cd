import shutil
import tracemalloc

import cv2
import numpy as np
import pytest

from benchmarks.poses import terrain
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.sfm.footage import find_footage
from nht_nerfstudio.sfm.keyframes import Course, add_keyframes, choose_frames, measure_course
from nht_nerfstudio.sfm.shots import ShotList
from nht_nerfstudio.sfm.video import Video
from tests.media.writers import COLOURS, PATCHES, display_p3, ffmpeg

GROUND = terrain.picture(terrain.pose(0, tilt=0), 1200, 96, focal=0.15)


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


@pytest.mark.parametrize(
    ("name", "flags", "share"),
    [("a.mkv", "", 0.6), ("a.mkv", "", 0.97), ("a.webm", "-cpu-used 8", 0.6), ("a.ts", "", 0.6), ("a.avi", "", 0.8)],
)
def test_every_container_tells_that_it_is_cut_short(clip, tmp_path, name, flags, share):
    ffmpeg("-i", clip, "-f", "lavfi", "-i", "sine=d=1", "-g", 1, *flags.split(), tmp_path / name)
    whole = (tmp_path / name).read_bytes()
    for size, is_cut in ((len(whole), False), (int(share * len(whole)) | 1, True)):
        (tmp_path / name).write_bytes(whole[:size])
        video = Video(tmp_path / name)
        assert len(list(video.frames())) > 4
        assert video.is_damaged == is_cut


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.avi"])
def test_a_title_that_is_not_utf8_does_no_harm(clip, tmp_path, name):
    ffmpeg("-i", clip, "-metadata", "title=caf___", "-metadata:s:v", "title=caf___", tmp_path / name)
    whole = (tmp_path / name).read_bytes()
    assert b"caf___" in whole
    (tmp_path / name).write_bytes(whole.replace(b"caf___", "café à".encode("latin-1")))
    assert len(list(Video(tmp_path / name).frames())) == 20


def test_an_mp4_without_its_index_is_said_to_be_cut_short(clip, tmp_path):
    (tmp_path / "a.mp4").write_bytes(clip.read_bytes()[:5000])
    with pytest.raises(InputError, match="cut short"):
        Video(tmp_path / "a.mp4")


@pytest.mark.parametrize(("size", "matrix"), [("1280:256", "bt709"), ("256:1280", "bt709"), ("640:128", "bt601")])
def test_untagged_video_has_the_matrix_that_players_give_it(tmp_path, size, matrix):
    cv2.imwrite(str(tmp_path / "a.png"), PATCHES[..., ::-1])
    filters = f"scale={size}:out_color_matrix={matrix},setsar=1,format=yuv420p,setparams=colorspace=unknown"
    ffmpeg("-i", tmp_path / "a.png", "-vf", filters, "-crf", 4, tmp_path / "a.mp4")
    found = cv2.resize(first_picture(tmp_path / "a.mp4"), (160, 32))[16, 16::32]
    assert np.abs(found - COLOURS.astype(int)).max() < 5


def test_display_p3_video_becomes_srgb(tmp_path):
    cv2.imwrite(str(tmp_path / "a.png"), display_p3(PATCHES)[0][..., ::-1])
    filters = "format=yuv420p,setparams=color_primaries=smpte432"
    ffmpeg("-i", tmp_path / "a.png", "-vf", filters, "-crf", 4, tmp_path / "a.mov")
    assert np.abs(first_picture(tmp_path / "a.mov")[16, 16::32] - COLOURS.astype(int)).max() < 6


@pytest.mark.parametrize(
    ("name", "flags"),
    [("a.mov", "-c:v prores_ks -profile:v 4444"), ("a.mov", "-c:v png"), ("a.webm", "-pix_fmt yuva420p -cpu-used 8")],
)
def test_a_clip_keeps_its_alpha(clip, tmp_path, name, flags):
    cut_out = "format=rgba,geq=r='r(X,Y)':g='g(X,Y)':b='b(X,Y)':a='255*gte(X,32)'"
    ffmpeg("-i", clip, "-frames:v", 3, "-vf", cut_out, *flags.split(), tmp_path / name)
    shots = keyframes(tmp_path, tmp_path / name)
    assert len(shots) == 3
    alpha = cv2.imread(str(tmp_path / "images" / shots[2].name), cv2.IMREAD_UNCHANGED)[..., 3]
    assert alpha[:, :28].max() < 5
    assert alpha[:, 36:].min() > 250


@pytest.mark.parametrize("name", ["mask.png", "walk.png", "walk_mask.png", "masks/walk.mp4.png"])
@pytest.mark.parametrize("source", [".", "walk.mp4"])
def test_a_clip_takes_a_mask(clip, tmp_path, name, source):
    (tmp_path / "in" / "masks").mkdir(parents=True)
    shutil.copy(clip, tmp_path / "in" / "walk.mp4")
    mask = np.pad(np.full((38, 64), 255, np.uint8), ((10, 0), (0, 0)))
    cv2.imwrite(str(tmp_path / "in" / name), mask)
    footage = find_footage(tmp_path / "in" / source)
    assert footage.photos == ()
    shots = ShotList(tmp_path / "images", tmp_path / "working")
    add_keyframes(footage.videos, shots, skip_unreadable=False, masks=footage.masks)
    assert np.array_equal(shots.mask(19), mask.repeat(2, 0).repeat(2, 1) > 0)


def test_streams_of_one_size_are_all_used_and_a_preview_is_named(clip, tmp_path, capsys):
    streams = ("-filter_complex", "split=3[a][b][c];[b]hflip[b];[c]scale=64:48[c]")
    ffmpeg("-i", clip, *streams, "-map", "[c]", "-map", "[a]", "-map", "[b]", tmp_path / "a.mp4")
    shots = keyframes(tmp_path, tmp_path / "a.mp4")
    assert [shot.moment.stream for shot in shots] == [0] * 20 + [1] * 20
    assert shots[-1].moment.seconds == pytest.approx(19 / 30)
    assert "left out: 64x48" in capsys.readouterr().out


def test_a_caption_does_not_hide_the_motion():
    pictures = grey(pan(range(400, 460, 2)))
    for picture in pictures:
        picture[:, 34:] = GROUND[:, 800:894, 0]
    assert measure_course(pictures).travelled[-1] > 0.3
