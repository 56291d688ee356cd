"""The .nhti file: the stored sample, and files that are damaged or absurd."""

import struct
import zlib

import numpy as np
import pytest
import zstandard
from PIL import Image

from nht_nerfstudio import InputError, decode_image
from nht_nerfstudio.image import nhti, streams
from tests.samples import FOLDER, IMAGES

SAMPLE = FOLDER / "v1-image.nhti"
WIDTH_AT, BITS_AT, WHITE_AT, LATENTS_AT, COUNTS_AT, SCALES_AT, WEIGHTS_AT = 5, 13, 16, 28, 31, 55, 87


def signed(body):
    return bytes(body) + struct.pack("<I", zlib.crc32(body))


def changed(at, layout, *values):
    """The sample with other values at that place, and a checksum to match."""
    body = bytearray(SAMPLE.read_bytes()[:-4])
    struct.pack_into(layout, body, at, *values)
    return signed(body)


def test_the_stored_sample_decodes_as_it_did(level):
    """The sample stands for files that users hold, so neither it nor its picture is ever made again."""
    differences = decode_image(SAMPLE).astype(int) - np.array(Image.open(FOLDER / "v1-image.png"))
    assert np.abs(differences).max() <= 1 and np.abs(differences).mean() < 0.01


@pytest.mark.parametrize("name", IMAGES)
def test_so_do_those_of_other_kinds_of_samples(name):
    decoded, stored = decode_image(FOLDER / f"v1-{name}.nhti")[::2, ::2], np.load(FOLDER / f"v1-{name}.npy")
    assert decoded.dtype == stored.dtype and stored.std() > 1
    np.testing.assert_allclose(decoded, stored, rtol=1e-4, atol=1e-5 if name == "light" else 1)


def test_a_file_that_is_cut_or_has_a_wrong_bit_is_refused():
    data = SAMPLE.read_bytes()
    for at in range(len(data)):
        for damaged in data[:at], data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :]:
            with pytest.raises(InputError, match=r"^The data is"):
                decode_image(damaged)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ((4, "B", 2), "format 2.*Upgrade"),
        ((WIDTH_AT, "<2H", 65535, 65535), "size is impossible"),
        ((WIDTH_AT, "<H", 0), "size is impossible"),
        ((WIDTH_AT + 4, "<H", 5), "do not span"),
        ((BITS_AT, "B", 7), "kind of sample"),
        ((WHITE_AT, "<f", float("nan")), "tone curve"),
        ((LATENTS_AT, "B", 0), "decoder's size"),
        ((COUNTS_AT, "<5I", *[3 << 28] * 5), "number of vertices"),
        ((SCALES_AT, "<f", float("inf")), "out of range"),
        ((WEIGHTS_AT, "<e", float("nan")), "out of range"),
    ],
)
def test_an_absurd_header_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        decode_image(changed(*change))


def test_a_frame_that_unpacks_to_too_much_is_refused():
    data = SAMPLE.read_bytes()
    start = nhti.fixed_size(nhti.unpack(data, "")[1].decoder) - 4
    for states_size in False, True:
        settings = zstandard.ZstdCompressionParameters(window_log=17, write_content_size=states_size)
        bomb = zstandard.ZstdCompressor(compression_params=settings).compress(bytes(1 << 24))
        with pytest.raises(InputError, match="Zstandard"):
            decode_image(signed(data[:start] + bomb))


def test_random_changes_under_a_right_checksum_are_refused_or_drawn():
    random, refused = np.random.default_rng(0), 0
    for _ in range(400):
        at = random.integers(5, WEIGHTS_AT if random.random() < 0.4 else SAMPLE.stat().st_size - 4)
        try:
            assert np.isfinite(decode_image(changed(at, "B", random.integers(256)), crop=(0, 0, 1, 1))).all()
        except InputError:
            refused += 1
    assert 100 < refused < 400


def test_lists_of_numbers_come_back():
    lists = [np.array([0, 254, 255, 2**32 - 1]), np.array([], np.int64), np.array([14, 15, 510])]
    restored = streams.decompress(streams.compress(lists, [8, 4, 4]), [4, 0, 3], [8, 4, 4])
    assert [part.tolist() for part in restored] == [part.tolist() for part in lists]
