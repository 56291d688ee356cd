"""A stored scene with one changed byte is refused, wherever that byte lies."""

import shutil
import zipfile
from dataclasses import replace

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file

from nht_nerfstudio import InputError, export, load
from nht_nerfstudio.formats.checkpoint import write_checkpoint
from nht_nerfstudio.formats.portable import write_nht
from tests.runs import checkpoint
from tests.samples import FOLDER, first_picture, psnr, sample, stored_picture

SAMPLES = {"v1-checksum.nht": "gaussian", "v1-checksum-compressed.nht": "gaussian", "v1-checksum.ckpt": "run"}
EVERY_BIT = tuple(1 << bit for bit in range(8))


def assert_flips_are_refused(path, places, masks):
    """Changes one byte at a time, in place."""
    data = path.read_bytes()
    with path.open("r+b", buffering=0) as file:
        for place in places:
            for mask in masks:
                file.seek(place)
                file.write(bytes([data[place] ^ mask]))
                with pytest.raises(InputError, match=path.name):
                    load(path, device="cpu")
            file.seek(place)
            file.write(data[place : place + 1])
    assert len(load(path, device="cpu")) > 0


@pytest.mark.parametrize("compress", [False, True])
def test_a_flipped_byte_in_a_nht_file(tmp_path, compress):
    scene = sample().keep(range(5))
    path = tmp_path / "a.nht"
    export(replace(scene, viewpoints=scene.viewpoints[:1]), path, compress=compress)
    data = path.read_bytes()
    assert_flips_are_refused(path, range(data.index(b"version")), EVERY_BIT)
    assert_flips_are_refused(path, range(0, len(data), 7), masks=[1])


def test_a_flipped_byte_in_a_checkpoint(tmp_path):
    path = write_checkpoint(tmp_path / "models", checkpoint(FOLDER / "v1-run" / "config.yml"), only_latest=False)
    size = path.stat().st_size
    assert_flips_are_refused(path, range(size - 40, size), EVERY_BIT)
    assert_flips_are_refused(path, range(0, size, 101), masks=[1])


def test_a_released_checkpoint_with_a_tensor_marked_as_a_folder(tmp_path):
    """One flipped bit of the archive's directory does that, and torch then hands out uninitialised memory."""
    (released,) = (FOLDER / "v1-run" / "nerfstudio_models").iterdir()
    data = bytearray(released.read_bytes())
    name = next(name for name in zipfile.ZipFile(released).namelist() if name.endswith("/data/0"))
    external_attributes = data.rindex(name.encode()) - 8
    data[external_attributes] ^= 0x10
    (tmp_path / "a.ckpt").write_bytes(data)
    with pytest.raises(InputError, match="its directory is damaged"):
        load(tmp_path / "a.ckpt")


@pytest.mark.parametrize(("name", "picture"), SAMPLES.items())
def test_stored_files_with_checksums_still_draw_and_are_still_checked(tmp_path, name, picture):
    assert psnr(first_picture(load(FOLDER / name)), stored_picture(picture)) > 38
    path = shutil.copyfile(FOLDER / name, tmp_path / name)
    assert_flips_are_refused(path, [10, path.stat().st_size // 2], masks=[1])


def test_other_readers_pass_over_the_checksum():
    with safe_open(FOLDER / "v1-checksum.nht", "pt") as file:
        assert file.metadata().keys() == {"nht", "checksum"}
    assert torch.equal(load_file(FOLDER / "v1-checksum.nht")["means"], sample().primitives.means)
    assert torch.load(FOLDER / "v1-checksum.ckpt", weights_only=True)["step"] == 399


def test_a_scene_always_gives_the_same_bytes(tmp_path):
    scene = sample()
    for number in range(8):
        write_nht(tmp_path / f"{number}.nht", scene)
    assert len({path.read_bytes() for path in tmp_path.iterdir()}) == 1
