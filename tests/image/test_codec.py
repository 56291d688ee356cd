"""Encoding and decoding from Python."""

import io
from unittest import mock

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

from nht_nerfstudio import InputError, decode_image, encode_image
from nht_nerfstudio.image import decoder, nhti
from nht_nerfstudio.image.fit import Fit, smallest_file
from nht_nerfstudio.image.picture import Picture, psnr, squared_errors
from nht_nerfstudio.image.recipe import Recipe
from nht_nerfstudio.image.state import State
from nht_nerfstudio.image.tone import Tone
from tests.samples import FOLDER

SAMPLE = FOLDER / "v1-image.nhti"
PHOTO = skimage.data.astronaut()


def quality(decoded, samples):
    picture = Picture.of(samples, "")
    return psnr(squared_errors(decoded, picture.samples, picture.tone))


def waves(channels):
    y, x, channel = np.ogrid[:30, :41, :channels]
    return 0.5 + 0.45 * np.sin(x / 6 + channel) * np.cos(y / 8)


def test_a_photo_fills_its_budget_beats_jpeg_and_is_stored_as_it_was_fitted():
    photo = PHOTO[30:222, 130:322]
    tone = Tone.of(photo)
    budget = 192 * 192 // 16
    fit = Fit(torch.from_numpy(tone.to_unit(photo)), tone, budget, Recipe(300))
    assert len(list(fit)) == 300
    assert 0.97 * budget < len(fit.data) <= budget
    ours = quality(decode_image(fit.data), photo)
    assert ours > quality(tone.rounded(tone.from_unit(fit.state.texture.draw().numpy())), photo) - 0.1
    for level in range(1, 100):
        jpeg = io.BytesIO()
        Image.fromarray(photo).save(jpeg, "JPEG", quality=level, optimize=True)
        if jpeg.tell() >= budget:
            break
    assert ours > quality(np.array(Image.open(jpeg)), photo)


def test_a_fit_runs_on_each_back_end(device):
    samples = (255 * waves(3)).astype(np.uint8)
    data = encode_image(samples, bpp=6, steps=40, device=device)
    assert quality(decode_image(data), samples) > 28


@pytest.mark.parametrize(("dtype", "channels"), [(np.uint8, 1), (np.uint16, 2), (np.uint8, 4)])
def test_the_type_and_the_channels_come_back(dtype, channels):
    samples = (np.iinfo(dtype).max * waves(channels)).astype(dtype)
    with torch.inference_mode():
        data = encode_image(samples, ratio=2, steps=60)
    decoded = decode_image(data)
    assert len(data) <= samples.nbytes / 2
    assert (decoded.dtype, decoded.shape) == (dtype, samples.shape)
    assert quality(decoded, samples) > 30


def test_linear_light_keeps_its_shadows_highlights_and_negative_values():
    light = np.concatenate([10 ** (4 * waves(3) - 2), np.ones((30, 41, 1))], 2).astype(np.float32)
    light[:, :8, 0] = -0.5
    decoded = decode_image(encode_image(light, bpp=12, steps=150))
    assert decoded.dtype == np.float32
    assert (decoded[..., 3] == 1).all()
    assert np.median(decoded[:, :6, 0]) == pytest.approx(-0.5, rel=0.1)
    for part in light > 20, (light > 0) & (light < 0.1):
        assert np.median(np.abs(decoded[part] / light[part] - 1)) < 0.1


def test_colours_under_alpha_0_take_no_bits():
    clean = (255 * waves(4)).astype(np.uint8)
    clean[:, :20] = 0
    junk = clean.copy()
    junk[:, :20, :3] = np.random.default_rng(0).integers(256, size=(30, 20, 3))
    assert encode_image(junk, bpp=8, steps=10, device="cpu") == encode_image(clean, bpp=8, steps=10, device="cpu")


def test_decoding_in_inference_mode_does_not_spoil_a_later_fit():
    decoder._live_weights.cache_clear()
    with torch.inference_mode():
        samples = decode_image(SAMPLE)
    assert quality(decode_image(encode_image(samples, bpp=3, steps=20)), samples) > 15


def test_a_card_that_is_too_small_is_named(monkeypatch):
    monkeypatch.setattr(State, "step", mock.Mock(side_effect=torch.cuda.OutOfMemoryError))
    with pytest.raises(InputError, match=r"too little memory for 0\.3 megapixels.*CUDA_VISIBLE_DEVICES="):
        encode_image(PHOTO, bpp=0.1)


def test_sharp_edges_get_a_finer_lattice_than_noise():
    y, x = np.ogrid[:96, :96]
    rings = 40 + 170 * (1.5 * np.sin(np.hypot(x - 40, y - 50) / 5)).clip(-0.5, 0.5) + 85
    noisy = rings + np.random.default_rng(0).normal(0, 25, rings.shape)
    files = [encode_image(part.clip(0, 255).astype(np.uint8), bpp=1, steps=100) for part in (rings, noisy)]
    (_, fine), (_, coarse) = (nhti.unpack(data, "") for data in files)
    assert fine.lattice.columns > 2 * coarse.lattice.columns


@pytest.mark.parametrize("shape", [(1, 1, 3), (1, 300, 1), (65535, 1, 1), (2, 3, 4), (40, 40, 3)])
@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_noise_of_any_shape_meets_the_smallest_budget(shape, dtype):
    samples = np.random.default_rng(0).integers(256, size=shape).astype(dtype)
    budget = smallest_file(Tone.of(samples))
    data = encode_image(samples, ratio=samples.nbytes / (budget + 0.5), steps=3)
    assert len(data) <= budget
    assert decode_image(data).shape == shape


@pytest.mark.parametrize("value", [np.uint8(0), np.uint8(255), np.uint8(77), np.float32(0)])
def test_a_flat_picture_comes_back(value):
    decoded = decode_image(encode_image(np.full((20, 20), value), bpp=100, steps=60))
    assert np.abs(decoded - float(value)).max() <= (1 if value.dtype == np.uint8 else 1e-6)


def test_a_crop_is_that_part_of_the_whole():
    assert np.array_equal(decode_image(SAMPLE, crop=(5, 9, 30, 17)), decode_image(SAMPLE)[9:26, 5:35])


def test_other_sizes_sample_the_same_picture():
    whole = decode_image(SAMPLE).astype(float)
    height, width, _ = whole.shape
    assert np.abs(decode_image(SAMPLE, size=(3 * width, 3 * height))[1::3, 1::3] - whole).max() <= 1
    means = whole.reshape(height // 4, 4, width // 2, 2, 3).mean((1, 3))
    assert np.abs(decode_image(SAMPLE, size=(width // 2, height // 4)) - means).max() <= 1


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (PHOTO, {}, "one of bpp and ratio"),
        (PHOTO, {"bpp": 1, "ratio": 2}, "one of bpp and ratio"),
        (PHOTO, {"bpp": float("nan")}, "above 0"),
        (PHOTO, {"bpp": 0.001}, "Make bpp at least"),
        (PHOTO, {"ratio": 1e5}, "Make ratio at most"),
        (PHOTO, {"bpp": 1, "steps": 0}, "steps cannot be 0"),
        (PHOTO.T, {"bpp": 1}, "shape"),
        (PHOTO[:0], {"bpp": 1}, "512x0"),
        (PHOTO.astype(int), {"bpp": 1}, "int64"),
        (np.full((9, 9), np.inf), {"bpp": 99}, "infinite"),
    ],
)
def test_a_mistake_in_encoding_is_named(samples, options, message):
    with pytest.raises(InputError, match=message):
        encode_image(samples, **options)


@pytest.mark.parametrize(
    "options", [{"crop": (-1, 0, 2, 2)}, {"crop": (0, 0, 999, 2)}, {"size": (0, 2)}, {"size": (nhti.MAX_SIDE,) * 2}]
)
def test_a_mistake_in_decoding_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        decode_image(SAMPLE, **options)


@pytest.mark.parametrize("backdrop", [0, 255])
def test_a_small_object_on_black_or_white_keeps_its_colours(backdrop):
    samples = np.full((96, 96, 3), backdrop, np.uint8)
    samples[36:60, 36:48], samples[36:60, 48:60] = (200, 60, 40), (40, 90, 200)
    errors = np.abs(decode_image(encode_image(samples, bpp=2, steps=60)).astype(int) - samples)
    assert errors[40:56, 39:45].mean() < 25 and errors[40:56, 51:57].mean() < 25 and errors[:24].mean() < 4
