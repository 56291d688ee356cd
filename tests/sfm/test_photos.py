import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import ExifTags, Image

from benchmarks.poses import terrain
from nht_nerfstudio.sfm.cameras import first_cameras
from nht_nerfstudio.sfm.footage import find_footage
from nht_nerfstudio.sfm.photos import add_photos
from nht_nerfstudio.sfm.shots import ShotList

PIXELS = terrain.picture(terrain.pose(0), 120, 80)


def save(path, pixels=PIXELS, orientation=1, **tags):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    exif.get_ifd(ExifTags.IFD.Exif).update({ExifTags.Base[name]: value for name, value in tags.items()})
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path, exif=exif, **({"quality": 98} if path.suffix.lower() == ".jpg" else {}))
    return path


def read(tmp_path, *paths):
    shots = ShotList(tmp_path / "out" / "images", tmp_path / "out" / "working")
    add_photos(paths, shots)
    return shots


def stored(shots):
    with Image.open(shots.images / shots.shots[0].name) as image:
        assert image.getexif().get(ExifTags.Base.Orientation, 1) == 1
        return np.asarray(image).astype(float)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
@pytest.mark.parametrize(("orientation", "turns"), [(1, 0), (3, 2), (6, 1), (8, 3)])
def test_photos_are_stored_upright(tmp_path, suffix, orientation, turns):
    shots = read(tmp_path, save(tmp_path / f"a{suffix}", np.rot90(PIXELS, turns), orientation))
    assert np.abs(stored(shots) - PIXELS).mean() < 6


def test_a_heic_photo_is_turned_once_and_gives_its_focal_length(tmp_path):
    """The sample is red in its top left quarter when upright, and states a rotation both in EXIF and in its boxes."""
    shots = read(tmp_path, Path(__file__).with_name("portrait.heic"))
    pixels = stored(shots)
    assert pixels.shape == (96, 64, 3)
    assert np.abs(pixels[:40, :28] - (220, 30, 30)).mean() < 8
    assert shots.shots[0].focal == pytest.approx(26 / 36)


def test_an_ordinary_photo_is_copied_byte_for_byte(tmp_path):
    path = save(tmp_path / "a.JPG")
    assert (read(tmp_path, path).images / "a.JPG").read_bytes() == path.read_bytes()


def test_16_bits_of_grey_are_scaled(tmp_path):
    Image.fromarray(PIXELS[..., 0].astype(np.uint16) * 257).save(tmp_path / "a.tiff")
    assert np.array_equal(stored(read(tmp_path, tmp_path / "a.tiff"))[..., 1], PIXELS[..., 0])


@pytest.mark.parametrize(
    ("tags", "focal"),
    [
        ({"FocalLengthIn35mmFilm": 54}, 1.5),
        ({"FocalLength": 18.0, "FocalPlaneXResolution": 2500.0, "FocalPlaneResolutionUnit": 3}, None),
        (
            {
                "FocalLength": 18.0,
                "FocalPlaneXResolution": 2500.0,
                "FocalPlaneResolutionUnit": 3,
                "ExifImageWidth": 6000,
            },
            0.75,
        ),
        ({"FocalLength": 18.0}, None),
        ({"FocalLengthIn35mmFilm": 0}, None),
    ],
)
def test_the_focal_length_comes_from_exif_where_that_is_plausible(tmp_path, tags, focal):
    [shot] = read(tmp_path, save(tmp_path / "a.jpg", **tags)).shots
    assert shot.focal == pytest.approx(focal)


def test_cameras_are_shared_by_zoom_shape_and_folder(tmp_path):
    paths = [
        save(tmp_path / "a.jpg", FocalLengthIn35mmFilm=26),
        save(tmp_path / "more" / "b.jpg", FocalLengthIn35mmFilm=26),
        save(tmp_path / "zoomed.jpg", FocalLengthIn35mmFilm=52),
        save(tmp_path / "portrait.jpg", orientation=6, FocalLengthIn35mmFilm=26),
        save(tmp_path / "left" / "1.jpg"),
        save(tmp_path / "left" / "2.jpg"),
        save(tmp_path / "right" / "1.jpg"),
    ]
    shots = read(tmp_path, *paths).shots
    cameras = first_cameras(shots)
    assert cameras.id_from_shot == [1, 1, 2, 3, 4, 4, 5]
    assert cameras.with_known_focal == {1, 2, 3}
    assert [shot.name for shot in shots[4:]] == ["left_1.jpg", "left_2.jpg", "right_1.jpg"]


def test_damaged_photos_and_icons_are_left_out_by_name(tmp_path, capsys):
    whole = save(tmp_path / "whole.jpg")
    (tmp_path / "cut.jpg").write_bytes(whole.read_bytes()[:2000])
    shots = read(tmp_path, tmp_path / "cut.jpg", save(tmp_path / "icon.png", PIXELS[:16, :16]), whole)
    assert [path.name for path in shots.images.iterdir()] == ["whole.jpg"]
    printed = capsys.readouterr().out
    assert "cut.jpg" in printed
    assert "icon.png" in printed


def test_only_the_scenes_own_photos_and_videos_are_footage(tmp_path):
    wanted = ["2.JPG", "10.heic", "b/1.jpg"]
    stray = ["2.MOV", "2.heic", "notes.txt", "images_2/2.jpg", "._2.JPG"]
    stray += ["__MACOSX/2.jpg", "outputs/run/config.yml", "outputs/run/report.png"]
    for name in [*wanted, *stray, "walk.mp4"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(name)
    shutil.copy(tmp_path / "2.JPG", tmp_path / "copy of 2.JPG")
    (tmp_path / "b" / "loop").symlink_to(tmp_path)
    footage = find_footage(tmp_path)
    assert footage.photos == tuple(tmp_path / name for name in wanted)
    assert footage.videos == (tmp_path / "walk.mp4",)


@pytest.mark.parametrize("name", ["masks/a.jpg.png", "a.png", "a.jpg.png", "a_mask.png", "image_masks/a.png"])
@pytest.mark.parametrize(("orientation", "photo_turns", "mask_turns"), [(1, 0, 0), (3, 2, 2), (6, 1, 1), (6, 1, 0)])
def test_a_mask_is_no_view_and_follows_its_photo(tmp_path, name, orientation, photo_turns, mask_turns):
    mask = np.full(PIXELS.shape[:2], 255, dtype=np.uint8)
    mask[:30, :50] = 0
    save(tmp_path / "in" / name, np.rot90(mask, mask_turns))
    photos = (save(tmp_path / "in" / "a.jpg", np.rot90(PIXELS, photo_turns), orientation),)
    photos += (save(tmp_path / "in" / "carnival mask.jpg", PIXELS[::-1]),)
    footage = find_footage(tmp_path / "in")
    assert (footage.photos, footage.left_out) == (photos, ())
    add_photos(photos, ShotList(tmp_path / "images", tmp_path / "working"), footage.masks)
    assert np.array_equal(Image.open(tmp_path / "masks" / "a.jpg.png"), mask > 0)


def test_the_fingerprint_follows_the_contents_and_not_the_place(photos):
    before = find_footage(photos).fingerprint
    moved = photos.rename(photos.with_name("moved"))
    (moved / "notes.txt").touch()
    assert find_footage(moved).fingerprint == before
    save(moved / "3.png")
    assert find_footage(moved).fingerprint != before
