"""Which of a folder's files are footage."""

import shutil

import numpy as np
import pytest
from PIL import Image

from benchmarks.poses import terrain
from nht_nerfstudio.sfm import sources
from nht_nerfstudio.sfm.footage import find_footage, first_fingerprint
from nht_nerfstudio.sfm.photos import add_photos
from nht_nerfstudio.sfm.report import Report
from nht_nerfstudio.sfm.shots import ShotList
from tests.media.writers import COLOURS, PATCHES, display_p3, exif_block, write_dng


def picture(number):
    return terrain.picture(terrain.pose(number), 96, 64)


def fill(folder, *names):
    """Gives each file contents of its own, of the kind that its name has in real life."""
    for number, name in enumerate(names):
        if name.lower().endswith((".mp4", ".mov", ".lrv", ".insv")):
            terrain.film(folder / "clip.mp4", [picture(number)] * 2).rename(folder / name)
        else:
            Image.fromarray(picture(number)).save(folder / name, "JPEG")


def used(folder):
    footage = find_footage(folder)
    return [path.name for path in (*footage.photos, *footage.videos)]


@pytest.mark.parametrize("other", ["walk.jpg", "walk.THM", "walk.mp4.jpg", "walk-poster.jpg", "walkT01.JPG", "w.LRV"])
def test_a_thumbnail_or_a_preview_does_not_hide_its_video(tmp_path, other):
    fill(tmp_path, "walk.mp4", other)
    assert used(tmp_path) == ["walk.mp4"]


@pytest.mark.parametrize("ending", [".MOV", "_HEVC.MOV", "_3.mov", ".jpg.mp4", "(1).MOV"])
def test_the_clips_of_live_photos_are_left_out(tmp_path, ending):
    photos = [f"IMG_{number}.jpg" for number in range(8, 13)]
    fill(tmp_path, *photos, *(name[:-4] + ending for name in photos), "IMG_120.MOV")
    assert used(tmp_path) == [*photos, "IMG_120.MOV"]


def test_photos_in_another_folder_are_no_thumbnails_unless_its_name_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("nht_nerfstudio.sfm.footage._LIVE_SECONDS", 0)
    for folder in ("photos", "videos", "THMBNL", "posters"):
        (tmp_path / folder).mkdir()
    fill(
        tmp_path,
        "photos/DJI_1.JPG",
        "photos/DJI_2.JPG",
        "videos/DJI_1.MP4",
        "videos/C1.MP4",
        "THMBNL/C1T01.JPG",
        "posters/C1.jpg",
    )
    assert used(tmp_path) == ["DJI_1.JPG", "DJI_2.JPG", "C1.MP4", "DJI_1.MP4"]


@pytest.mark.parametrize(
    ("white", "is_mask"),
    [
        (np.s_[:0], False),
        (np.s_[:4], False),
        (np.s_[20:50:3, 10:80], False),
        (np.s_[:48], True),
        (np.s_[30:42, 40:52], True),
        (np.s_[:, np.arange(96) % 5 > 0], True),
    ],
    ids=["fade-in", "bar", "title", "large subject", "small subject", "all but a fence"],
)
def test_a_dark_thumbnail_is_not_its_videos_mask(tmp_path, white, is_mask):
    fill(tmp_path, "walk.mp4")
    pixels = np.zeros((64, 96), np.uint8)
    pixels[white] = 255
    Image.fromarray(pixels).save(tmp_path / "walk.png")
    assert used(tmp_path) == ["walk.mp4"]
    assert [bool(find_footage(source).masks) for source in (tmp_path, tmp_path / "walk.mp4")] == [is_mask] * 2


def test_a_shots_raw_file_and_its_passes_are_no_further_photos(tmp_path):
    (tmp_path / "RAW").mkdir()
    fill(tmp_path, "a.jpg", "a_depth.jpg", "b.RAW-01.MP.COVER.jpg", "pool_depth.jpg")
    for number, name in enumerate(["RAW/a.dng", "b.RAW-02.ORIGINAL.dng", "RAW/c.dng"]):
        write_dng(tmp_path / name, picture(number))
    assert sorted(used(tmp_path)) == ["a.jpg", "b.RAW-01.MP.COVER.jpg", "c.dng", "pool_depth.jpg"]


def test_files_count_by_their_contents(tmp_path):
    fill(tmp_path, "a.jfif", "b", "c.jpg", "c.jpg.bak", "c.jpg_original", "frame.01", "frame.02", "walk.insv")
    (tmp_path / "script.ts").write_text("let a = 1;")
    assert used(tmp_path) == ["a.jfif", "b", "c.jpg", "frame.01", "frame.02", "walk.insv"]


def test_training_takes_any_video_that_the_command_takes(tmp_path, monkeypatch):
    clip = terrain.film(tmp_path / "walk.ts", map(picture, range(9)))
    monkeypatch.setattr(
        sources, "_find_poses", lambda footage, name, capture: (capture / footage.videos[0].name).touch()
    )
    assert (sources.capture_for(clip, [tmp_path / "outputs"]) / "walk.ts").exists()


def test_a_resumed_run_keeps_its_poses_though_more_files_count_now(tmp_path):
    (data := tmp_path / "data").mkdir()
    for name in ("a.jpg", "a.mp4", "b.jpg", "c.DNG", "d.ppm"):
        (data / name).write_text(name)
    assert first_fingerprint(data) == "1cab4b3001d641c5"  # The first release gave this.
    assert find_footage(data).fingerprint != first_fingerprint(data)
    kept = tmp_path / "earlier" / "captures" / f"poses-{first_fingerprint(data)}"
    (kept / "sparse").mkdir(parents=True)
    Report(first_fingerprint(data), 2, [], 100, 0.5).write(kept)
    assert sources.capture_for(data, [tmp_path / "outputs", tmp_path / "earlier"], rules=2) == kept


def test_photos_of_any_kind_become_upright_srgb_files(tmp_path):
    (folder := tmp_path / "in").mkdir()
    pixels = PATCHES.repeat(2, 0)
    write_dng(folder / "a.NEF", pixels)
    Image.fromarray(pixels).save(folder / "b.ppm")
    wide, profile = display_p3(pixels)
    Image.fromarray(wide).save(folder / "c.jpg", icc_profile=profile, quality=98)
    odd_tags = exif_block((3, 1, b"\6\0"), {0: (2, 8, b"2.2.0.0\0"), 6: (10, 1, b"\xf4\xff\xff\xff\1\0\0\0")})
    Image.fromarray(np.rot90(pixels)).save(folder / "d.jpg", exif=odd_tags, quality=98)
    shutil.copy(folder / "b.ppm", folder / "c.DNG")  # This stands for the RAW file beside a camera's JPEG.

    shots = ShotList(tmp_path / "images", tmp_path / "working")
    add_photos(find_footage(folder).photos, shots)
    assert [shot.name for shot in shots.shots] == ["a.jpg", "b.png", "c.jpg", "d.jpg"]
    for index in range(4):
        assert np.abs(shots.pixels(index)[32, 16::32] - COLOURS.astype(int)).max() < 5
