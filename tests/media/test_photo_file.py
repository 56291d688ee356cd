"""Photos of every format and colour space come out as the same sRGB pixels."""

import shutil
import struct

import imagecodecs
import numpy as np
import OpenEXR
import pytest
from PIL import ExifTags, Image, PngImagePlugin

from nht_nerfstudio.data.images import fitted_size, read_photo
from nht_nerfstudio.data.layouts import read_capture
from nht_nerfstudio.image.picture_files import read_picture, write_picture
from nht_nerfstudio.media.exif import Tags
from nht_nerfstudio.media.formats import format_of
from nht_nerfstudio.media.photo_file import open_photo
from tests.data.writers import write_colmap
from tests.media.writers import COLOURS, PATCHES, display_p3, exif_block, pq_signal, write_dng
from tests.samples import FOLDER


def colours_of(pixels):
    return pixels[16, 16::32, :3].astype(float)


def read(path):
    return colours_of(read_photo(path, *PATCHES.shape[1::-1]))


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".webp", ".bmp", ".ppm", ".avif"])
@pytest.mark.parametrize("name", ["a", "a.mp4", "a.jpg"])
def test_the_contents_and_not_the_name_tell_the_format(tmp_path, suffix, name):
    Image.fromarray(PATCHES).save(tmp_path / f"b{suffix}", **({} if suffix == ".tif" else {"quality": 95}))
    named = format_of(tmp_path / f"b{suffix}")
    path = (tmp_path / f"b{suffix}").rename(tmp_path / name)
    assert format_of(path) == named not in (None, "VIDEO")
    assert np.abs(read(path) - COLOURS).max() < 4
    assert np.abs(colours_of(read_picture(path).samples) - COLOURS).max() < 4


@pytest.mark.parametrize("text", ["BMW photos", "Go round twice.\n" * 99, "G" * 999, "P1 is the first camera.", ""])
def test_text_is_no_footage(tmp_path, text):
    (tmp_path / "notes.ts").write_text(text)
    assert format_of(tmp_path / "notes.ts") is None


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".webp"])
def test_display_p3_becomes_srgb(tmp_path, suffix):
    pixels, profile = display_p3(PATCHES)
    options = {} if suffix == ".tif" else {"quality": 100}
    Image.fromarray(pixels).save(path := tmp_path / f"a{suffix}", icc_profile=profile, **options)
    assert np.abs(colours_of(pixels) - COLOURS).max() > 15
    assert np.abs(read(path) - COLOURS).max() < 5
    assert np.abs(colours_of(read_picture(path).samples) - COLOURS).max() < 5


@pytest.mark.parametrize("profile", [imagecodecs.cms_profile("srgb"), b"no profile at all" * 20], ids=["sRGB", "junk"])
def test_other_profiles_change_nothing(tmp_path, profile):
    Image.fromarray(PATCHES).save(tmp_path / "a.png", icc_profile=profile)
    assert open_photo(tmp_path / "a.png").colours.is_srgb
    assert np.array_equal(read(tmp_path / "a.png"), COLOURS)


def test_a_run_that_began_without_profiles_goes_on_without(tmp_path):
    write_colmap(tmp_path)
    assert [read_capture(tmp_path, rules).photos[0].follows_colours for rules in (2, 3)] == [False, True]
    pixels, profile = display_p3(PATCHES)
    Image.fromarray(pixels).save(tmp_path / "a.png", icc_profile=profile)
    assert np.array_equal(read_photo(tmp_path / "a.png", 160, 32, follow_colours=False), pixels)


def test_hdr_photos_get_back_the_colours_that_they_were_made_from(tmp_path):
    signal = pq_signal(PATCHES)
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"cICP", bytes([9, 16, 0, 1]))
    Image.fromarray((signal >> 8).astype(np.uint8)).save(tmp_path / "a.png", pnginfo=chunks)
    avif = bytearray(imagecodecs.avif_encode(signal >> 6, level=100, bitspersample=10, speed=10))
    struct.pack_into(">HH", avif, avif.index(b"colrnclx") + 8, 9, 16)
    (tmp_path / "a.avif").write_bytes(avif)
    assert np.abs(read(tmp_path / "a.avif") - COLOURS).max() < 3
    assert np.abs(read(tmp_path / "a.png") - COLOURS).max() < 8
    # The sample is `signal`, as pillow-heif writes it with 10 bits.
    assert np.abs(read(FOLDER.parent / "media/pq.hif") - COLOURS).max() < 5
    light = colours_of(read_picture(tmp_path / "a.avif").samples)
    assert light == pytest.approx((COLOURS / 255) ** 2.4, abs=0.01)


def test_linear_light_is_shown_with_the_srgb_curve(tmp_path):
    light = (((PATCHES / 255 + 0.055) / 1.055) ** 2.4).astype(np.float32)
    write_picture(tmp_path / "a.exr", light)
    (tmp_path / "a.hdr").write_bytes(imagecodecs.rgbe_encode(light, header=True))
    assert np.abs(read(tmp_path / "a.exr") - COLOURS).max() <= 1
    assert np.abs(read(tmp_path / "a.hdr") - COLOURS).max() <= 3


@pytest.mark.parametrize(("left", "top"), [(3, 2), (-2, -1), (6, 4)])
def test_an_exr_photo_is_its_display_window(tmp_path, left, top):
    windows = {"displayWindow": ((0, 0), (7, 5)), "dataWindow": ((left, top), (left + 3, top + 2))}
    header = {name: tuple(np.array(corner, np.int32) for corner in corners) for name, corners in windows.items()}
    OpenEXR.File(header, {"RGB": np.ones((3, 4, 3), np.float32)}).write(str(tmp_path / "a.exr"))
    expected = np.zeros((6, 8), bool)
    expected[max(0, top) : top + 3, max(0, left) : left + 4] = True
    assert np.array_equal(read_photo(tmp_path / "a.exr", 8, 6)[..., 0] > 0, expected)


@pytest.mark.parametrize("name", ["a.DNG", "a.tif", "a"])
def test_a_raw_photo_is_developed_under_any_name(tmp_path, name):
    write_dng(tmp_path / name, PATCHES, orientation=6)
    assert format_of(tmp_path / name) == "RAW"
    assert fitted_size(tmp_path / name, 32, 160) == (32, 160)
    assert np.abs(read(tmp_path / name) - COLOURS).max() < 4
    assert read_picture(tmp_path / name).samples.shape == (160, 32, 3)


def test_a_capture_is_read_from_the_raw_photos_that_it_names(tmp_path):
    write_colmap(tmp_path)
    first = read_capture(tmp_path).photos[0]
    write_dng(tmp_path / "a.dng", np.full((24, 32, 3), 120, np.uint8))
    shutil.copy(tmp_path / "a.dng", first.path)
    assert np.abs(read_photo(first.path, 32, 24)[4:-4, 4:-4] - 120.0).max() < 3


def test_a_ppm_of_12_bits_keeps_them(tmp_path):
    levels = PATCHES.astype(">u2") * 16 + 7
    (tmp_path / "a.ppm").write_bytes(b"P6\n# dcraw\n160 32\n4095\n" + levels.astype(">u2").tobytes())
    picture = read_picture(tmp_path / "a.ppm")
    assert picture.depth == 12
    assert np.array_equal(np.rint(picture.samples / 65535 * 4095), levels)


def test_a_phones_largest_photo_is_no_attack(tmp_path, recwarn):
    """Only the header is that of such a photo."""
    Image.fromarray(PATCHES).save(tmp_path / "a.jpg")
    data = bytearray((tmp_path / "a.jpg").read_bytes())
    struct.pack_into(">HH", data, data.index(b"\xff\xc0") + 5, 12240, 16320)
    (tmp_path / "a.jpg").write_bytes(data)
    assert fitted_size(tmp_path / "a.jpg", 1600, 1200) == (16320, 12240)
    assert not recwarn


def rationals(kind, *pairs):
    return kind, len(pairs), b"".join(struct.pack("<ii", *pair) for pair in pairs)


def test_tags_of_other_types_are_read():
    gps = {
        ExifTags.GPS.GPSVersionID: (2, 8, b"2.2.0.0\0"),
        ExifTags.GPS.GPSLatitudeRef: (7, 2, b"S\0"),
        ExifTags.GPS.GPSLatitude: (2, 9, b"33,30,36\0"),
        ExifTags.GPS.GPSLongitude: rationals(10, (-7025, 100)),
        ExifTags.GPS.GPSAltitude: rationals(10, (-12, 1)),
    }
    tags = Tags.of_block(exif_block((2, 2, b"6\0"), gps))
    assert tags.orientation == 6
    assert tags.location == pytest.approx((-33.51, -70.25, -12))


@pytest.mark.parametrize("latitude", [rationals(5, (0, 1), (0, 1), (0, 1)), rationals(5, (5, 0)), (2, 4, b"n/a\0")])
def test_a_tag_without_a_fix_is_no_place(latitude):
    gps = {ExifTags.GPS.GPSLatitude: latitude, ExifTags.GPS.GPSLongitude: rationals(5, (8, 1))}
    assert Tags.of_block(exif_block((3, 1, b"\1\0"), gps)).location is None
