"""Masks where other tools put them."""

import numpy as np
import pytest
from PIL import Image

from nht_nerfstudio.data.layouts import read_capture
from nht_nerfstudio.plugin.dataset import NHTDataset
from tests.data.export_writers import write_metashape
from tests.data.writers import photo_names, ring_poses, write_blender, write_colmap, write_photo, write_transforms
from tests.plugin.test_dataparser import parse

RIGHT_HALF = np.indices((24, 32))[1] >= 16


def write_mask(path, white=RIGHT_HALF):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(white).save(path)
    return path


@pytest.mark.parametrize("write", [write_colmap, write_transforms, write_metashape])
@pytest.mark.parametrize(
    "form",
    [
        "masks/{stem}.png",
        "Mask/{name}.png",
        "masks_2/{stem}.png",
        "masks/images/{stem}.png",
        "images_masks/{stem}.png",
        "images/masks/{stem}.png",
        "images/{name}.mask.png",
        "masks/{name}.mask.png",
        "images/.mask/{name}.png",
        "images/{stem}_mask.png",
        "images/{name}.png",
        "masks/mask.png",
    ],
)
def test_masks_are_found_and_announced(tmp_path, write, form):
    write(tmp_path, ring_poses())
    photos = sorted(tmp_path.glob("images/*"))
    masks = [write_mask(tmp_path / form.format(name=photo.name, stem=photo.stem)) for photo in photos]
    capture = read_capture(tmp_path)
    assert [(photo.path, photo.mask_path) for photo in capture.photos] == list(zip(photos, masks, strict=True))
    assert capture.notes == (f"Using masks for 3 photos, such as {masks[0]}, and leaving out what is black.",)


def test_instant_ngps_masks_leave_out_what_is_not_black(tmp_path):
    write_transforms(tmp_path)
    write_mask(tmp_path / "images/dynamic_mask_001.png", np.where(RIGHT_HALF, 40, 0).astype(np.uint8))
    write_mask(tmp_path / "masks/002.png")
    dataset = NHTDataset(parse(tmp_path))
    np.testing.assert_array_equal(dataset.files.mask(0), ~RIGHT_HALF)
    np.testing.assert_array_equal(dataset.files.mask(1), RIGHT_HALF)
    assert "leaving out what is white" in read_capture(tmp_path).notes[2]


def test_masks_follow_photos_that_were_converted_and_shrunk(tmp_path):
    write_transforms(tmp_path, frames={0: {"mask_path": "masks/first.png"}})
    for name in photo_names(3):
        (tmp_path / "images" / name).unlink()
        write_photo(tmp_path / "images_2" / name.replace("png", "jpg"))
    masks = [write_mask(tmp_path / "masks_2" / name) for name in ("first.tif", "001.png.png", "002.png")]
    assert [photo.mask_path for photo in read_capture(tmp_path).photos] == masks


def test_masks_of_photos_in_several_folders(tmp_path):
    write_blender(tmp_path, counts=(1, 1, 1))
    write_mask(tmp_path / "masks/000.png")
    capture = read_capture(tmp_path)
    assert not any(photo.mask_path for photo in capture.photos)
    assert "1 files that may be masks are not used" in capture.notes[0]
    masks = [write_mask(tmp_path / folder / "000.png") for folder in ("masks/train", "val_masks", "test/masks")]
    assert [photo.mask_path for photo in read_capture(tmp_path).photos] == masks


@pytest.mark.parametrize("name", ["masks/other.png", "sky_masks/000.png", "segmentation/000.png", "images/mask7.png"])
def test_masks_that_are_not_used_are_named(tmp_path, name):
    write_transforms(tmp_path)
    mask = write_mask(tmp_path / name)
    capture = read_capture(tmp_path)
    assert not any(photo.mask_path for photo in capture.photos)
    assert capture.notes[0].startswith(f"1 files that may be masks are not used: {mask}.")


def test_a_photos_second_mask_is_named_but_a_downscaled_copy_is_not(tmp_path):
    write_transforms(tmp_path, frames={0: {"mask_path": "masks/000.png"}})
    write_mask(tmp_path / "masks/000.png")
    write_mask(tmp_path / "masks_2/000.png")
    assert read_capture(tmp_path).notes == ()
    second = write_mask(tmp_path / "images/dynamic_mask_000.png")
    assert str(second) in read_capture(tmp_path).notes[0]


def test_photos_are_not_taken_for_masks(tmp_path):
    write_colmap(tmp_path, names=["mask_a.jpg", "a.jpg", "mask.jpg"])
    write_photo(tmp_path / "images/a.png")
    capture = read_capture(tmp_path)
    assert not any(photo.mask_path for photo in capture.photos)
    assert capture.notes == ()
