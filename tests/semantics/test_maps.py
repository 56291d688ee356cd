import json
import os
import shutil
import zipfile

import numpy as np
import psutil
import pytest
import torch
from PIL import Image

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.formats.tensor_files import StoredTensor
from nht_nerfstudio.semantics.components import write_basis
from nht_nerfstudio.semantics.map_record import MapRecord, read_record
from nht_nerfstudio.semantics.maps import find_maps
from nht_nerfstudio.semantics.weights import digest
from tests.samples import FOLDER
from tests.semantics.lseg_checkpoints import Trap

LSEG = "ViT-B-32-quickgelu/openai"
MARKED = "_fmap_CxHxW.pt"


def photos_at(root, *names, size=(40, 30)):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", size).save(root / name)
    return [root / name for name in names]


def save(path, values):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".npy":
        np.save(path, np.asarray(values))
    else:
        torch.save(values, path)
    return path


def numbered(folder, *names, channels=20):
    """Writes maps that are each filled with their index in the list."""
    for number, name in enumerate(names):
        save(folder / name, torch.full((channels, 6, 8), float(number)))


def numbers(maps, photos):
    return [None if found is None else int(found.rows(torch.tensor([0]))[0, 0, 0]) for found in map(maps.get, photos)]


FORMS = {
    "half": (f"a{MARKED}", lambda chw: chw.half()),
    "bfloat": (f"a{MARKED}", lambda chw: chw.bfloat16()),
    "parameter": (f"a{MARKED}", torch.nn.Parameter),
    "batch": (f"a{MARKED}", lambda chw: chw[None]),
    "permuted view": (f"a{MARKED}", lambda chw: chw.permute(1, 2, 0).contiguous().permute(2, 0, 1)),
    "cropped view": (f"a{MARKED}", lambda chw: torch.nn.functional.pad(chw, (1, 2, 3, 4, 5, 6))[5:-6, 3:-4, 1:-2]),
    "bare pt": ("a.pt", lambda chw: chw.permute(1, 2, 0)),
    "npy CHW": ("a.npy", lambda chw: chw.double()),
    "npy HWC": ("a.jpg.npy", lambda chw: chw.permute(1, 2, 0).contiguous().half()),
    "fortran CHW": ("a.npy", lambda chw: np.asfortranarray(chw.numpy())),
    "fortran HWC": ("a.npy", lambda chw: np.asfortranarray(chw.permute(1, 2, 0).numpy())),
}


@pytest.mark.parametrize("form", FORMS)
def test_rows_equal_those_of_the_tensor(tmp_path, form, monkeypatch):
    # With this limit, reading all rows at once takes the path for long spans.
    monkeypatch.setattr("nht_nerfstudio.formats.tensor_files._SMALL_SPAN_BYTES", 200)
    values = torch.randint(-128, 128, (23, 9, 12), generator=torch.Generator().manual_seed(0)).float()
    name, convert = FORMS[form]
    save(tmp_path / "features" / name, convert(values))
    [photo] = photos_at(tmp_path, "images/a.jpg")
    maps = find_maps([photo], tmp_path)
    found = maps.get(photo)
    assert (len(maps), maps.channels, found.height, found.width) == (1, 23, 9, 12)
    for rows in ([8, 2, 3, 4, 4, 0], list(range(9)), []):
        indices = torch.tensor(rows, dtype=torch.long)
        torch.testing.assert_close(found.rows(indices), values.permute(1, 2, 0)[indices], rtol=0, atol=0)
    for row in (-1, 9):
        with pytest.raises(IndexError):
            found.rows(torch.tensor([row]))


@pytest.mark.parametrize("form", ["half", "permuted view", "npy HWC"])
def test_only_the_rows_asked_for_are_read_and_nothing_stays_open(tmp_path, form, monkeypatch):
    name, convert = FORMS[form]
    save(tmp_path / "features" / name, convert(torch.ones(23, 9, 12)))
    read = []
    real = StoredTensor.read_spans

    def counting_read(stored, firsts, length):
        read.append(len(firsts) * length)
        return real(stored, firsts, length)

    monkeypatch.setattr(StoredTensor, "read_spans", counting_read)
    [photo] = photos_at(tmp_path, "images/a.jpg")
    maps = find_maps([photo], tmp_path)
    assert not read
    rows = maps.get(photo).rows(torch.tensor([1, 2, 7]))
    assert sum(read) == rows.numel()
    process = psutil.Process()
    held = process.open_files() + (process.memory_maps() if psutil.LINUX else [])
    assert not [entry for entry in held if entry.path.startswith(str(tmp_path))]


@pytest.mark.parametrize(
    ("photo_folder", "folder", "channels", "text_model"),
    [
        ("images", "rgb_feature_langseg", 512, LSEG),
        ("images", "images_bin_lseg", 512, LSEG),
        ("images", "images_4_png_bin_lseg", 512, LSEG),
        ("images_4", "images_bin_lseg", 512, LSEG),
        ("images", "images_bin_lseg", 768, ""),
        ("images_2", "images_2_dinov3", 512, ""),
        ("images", "sam_embeddings", 256, ""),
    ],
)
def test_foreign_layouts(tmp_path, photo_folder, folder, channels, text_model):
    photos = photos_at(tmp_path, *(f"{photo_folder}/{name}" for name in ("a.1.jpg", "a.2.JPG", "c.jpg")))
    numbered(tmp_path / folder, f"a.1{MARKED}", f"a.2{MARKED}", channels=channels)
    for clutter in ("pca_dict.pt", "c.png", f"._c{MARKED}"):
        (tmp_path / folder / clutter).touch()
    (tmp_path / "transforms.json").touch()
    for arguments in ([tmp_path], [tmp_path / "transforms.json"], [tmp_path / "elsewhere", tmp_path / folder]):
        maps = find_maps(photos, *arguments)
        assert (numbers(maps, photos), maps.channels, maps.text_model) == ([0, 1, None], channels, text_model)


@pytest.mark.parametrize(
    ("photos", "files", "expected"),
    [
        ("images/l/0.png images/r/0.png", "features/r/0.npy features/l/0.npy", [1, 0]),
        ("images/cam_1/0.png images/cam_2/0.png", "features/cam_2/0.npy", [None, 0]),
        ("images/0.png images/r/0.png", "features/0.npy", [0, None]),
        ("images/a.png images/a.jpg", "features/a.jpg.npy", [None, 0]),
        ("images_4/l/0.png images_4/r/0.png", "features/images/r/0.JPG.npy", [None, 0]),
        ("images_1/0.png images_2/0.png", "features/images_2/0.png.npy features/images_1/0.png.npy", [1, 0]),
        ("train/0.png test/0.png", f"test_bin_lseg/0{MARKED} train_bin_lseg/0{MARKED}", [1, 0]),
        ("images/l/0.png images/r/0.png", f"images_bin_lseg/r/0{MARKED}", [None, 0]),
        ("images_4/0.png", f"images_bin_lseg/0{MARKED} images_4_bin_lseg/0{MARKED}", [1]),
        ("images/0.png", f"images_dinov3/0{MARKED} features/0.npy", [1]),
        ("images/0.png", f"images_dinov3/0{MARKED} features/other.npy", [0]),
    ],
)
def test_each_photo_gets_its_own_map(tmp_path, photos, files, expected):
    photos = photos_at(tmp_path, *photos.split())
    numbered(tmp_path, *files.split())
    assert numbers(find_maps(photos, tmp_path), photos) == expected


def test_relative_paths_and_linked_folders(tmp_path, monkeypatch):
    [photo] = photos_at(tmp_path, "images/left/a.png")
    numbered(tmp_path / "disk", "a.npy")
    (tmp_path / "features").mkdir()
    (tmp_path / "features/left").symlink_to(tmp_path / "disk")
    (tmp_path / "disk/loop").symlink_to(tmp_path / "features")
    monkeypatch.chdir(tmp_path / "images")
    relative = photo.relative_to(tmp_path / "images")
    assert numbers(find_maps([relative, photo], relative.parents[1] / ".."), [photo, relative]) == [0, 0]


@pytest.mark.parametrize(
    ("photos", "files", "message"),
    [
        ("images/l/0.png images/r/0.png", "0.npy", "0.npy could be the map of .*l/0.png or of .*r/0.png"),
        ("images/a.png images/a.jpg", "a.npy", "could be the map of"),
        ("images/a.png", f"a.npy a{MARKED}", "could both be the map"),
        ("images/a.png", "b.npy", "No feature map is named after a photo.*b.npy.*Name its map a.npy"),
        ("images/a.png", "", "no feature maps.*nht features"),
    ],
)
def test_unclear_or_absent_maps_are_refused(tmp_path, photos, files, message):
    numbered(tmp_path / "features", *files.split())
    with pytest.raises(InputError, match=message):
        find_maps(photos_at(tmp_path, *photos.split()), tmp_path)


def test_a_given_folder_must_exist(tmp_path):
    numbered(tmp_path / "features", "a.npy")
    with pytest.raises(InputError, match="typo is not a folder"):
        find_maps(photos_at(tmp_path, "a.png"), tmp_path, tmp_path / "typo")


@pytest.mark.parametrize(
    ("shapes", "axes", "expected"),
    [
        ([(3, 30, 40)], "", 3),
        ([(30, 40, 40)], "CHW", 30),
        ([(30, 40, 40)], "HWC", 40),
        ([(30, 40, 40)], "", "which axis holds the channels.*features.json"),
        ([(7, 90, 11)], "", "which axis"),
        ([(37, 37, 384)], "", 384),
        ([(2, 360, 480)], "", 2),
        ([(7, 90, 11), (7, 90, 13)], "", 7),
        ([(7, 90, 11), (8, 90, 11)], "", 11),
        ([(64, 15, 20), (96, 15, 20)], "", "1.npy has 96 channels, but .*0.npy has 64"),
    ],
)
def test_the_channel_axis(tmp_path, shapes, axes, expected):
    photos = photos_at(tmp_path, *(f"{number}.png" for number in range(len(shapes))))
    for number, shape in enumerate(shapes):
        save(tmp_path / f"features/{number}.npy", np.zeros(shape, np.float16))
    if axes:
        (tmp_path / "features/features.json").write_text(json.dumps({"version": 1, "axes": axes, "text_model": "A/b"}))
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            find_maps(photos, tmp_path)
    else:
        maps = find_maps(photos, tmp_path)
        assert (maps.channels, maps.text_model) == (expected, "A/b" if axes else "")


def cut(path):
    os.truncate(save(path, torch.ones(20, 6, 8)), path.stat().st_size - 100)


def compress(path):
    with zipfile.ZipFile(save(path, torch.ones(20, 6, 8))) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in entries.items():
            archive.writestr(name, data)


@pytest.mark.parametrize(
    ("suffix", "write", "cause"),
    [
        (".npy", cut, "cut short"),
        (".pt", cut, "cut short"),
        (".pt", compress, "compressed"),
        (".npy", lambda path: path.touch(), "header"),
        (".pt", lambda path: path.write_text("version https://git-lfs"), "not written by torch.save"),
        (".pt", lambda path: save(path, {"features": torch.ones(20, 6, 8)}), "one bare tensor"),
        (".pt", lambda path: save(path, Trap(path.with_name("ran"))), "one bare tensor"),
        (".npy", lambda path: save(path, [Trap(path.with_name("ran"))]), "values are object"),
        (".pt", lambda path: save(path, torch.ones(20, 6, 8).long()), "int64"),
        (".npy", lambda path: save(path, np.ones((6, 8))), r"shape is \[6, 8\]"),
        (".pt", lambda path: save(path, torch.ones(2, 20, 6, 8)), "shape"),
        (".npy", lambda path: save(path, np.ones((20, 0, 8))), "shape"),
    ],
)
def test_a_bad_map_is_named_before_training(tmp_path, suffix, write, cause):
    numbered(tmp_path / "features", "a.npy")
    write(tmp_path / f"features/b{suffix}")
    with pytest.raises(InputError, match=f"b{suffix} is not a usable feature map: .*{cause}.*Make it again"):
        find_maps(photos_at(tmp_path, "a.png", "b.png"), tmp_path)
    assert not (tmp_path / "features/ran").exists()


def test_damage_past_the_header_shows_when_it_is_read(tmp_path):
    values = torch.ones(20, 6, 8)
    values[3, 2, 1] = torch.inf
    file = save(tmp_path / "features/a.npy", values)
    [photo] = photos_at(tmp_path, "a.png")
    found = find_maps([photo], tmp_path).get(photo)
    for damage, message in (
        (lambda: None, "NaN"),
        (lambda: os.truncate(file, 500), "cut short"),
        (file.unlink, "cannot be read"),
    ):
        damage()
        with pytest.raises(InputError, match=rf"a\.npy .*{message}"):
            found.rows(torch.tensor([2]))


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ("{", "not valid JSON"),
        ("[]", 'no "version"'),
        ('{"version": 3, "new": 1}', "Upgrade"),
        ('{"version": 1, "components": 2}', "'components'"),
        ('{"version": 2, "components": -2}', "'components'"),
        ('{"version": 1, "axes": "WHC"}', "'axes'"),
        ('{"version": 1, "text_model": 3}', "'text_model'"),
        ('{"version": 1, "textmodel": "A/b"}', "'textmodel'"),
    ],
)
def test_a_bad_record_is_refused(tmp_path, record, message):
    numbered(tmp_path / "features", "a.npy")
    (tmp_path / "features/features.json").write_text(record)
    with pytest.raises(InputError, match=rf"features\.json .*{message}"):
        find_maps(photos_at(tmp_path, "a.png"), tmp_path)


def test_a_record_of_version_1_still_matches_its_weights(tmp_path):
    network = torch.nn.Linear(2, 1)
    network.load_state_dict({"weight": torch.tensor([[1.0, 2.0]]), "bias": torch.tensor([3.0])})
    stored = {"text_model": LSEG, "axes": "HWC", "encoder": "lseg", "size": 480, "weights": "9035ebedbc08278b"}
    (tmp_path / "features.json").write_text(json.dumps({"version": 1, **stored}))
    assert read_record(tmp_path) == MapRecord(LSEG, "HWC", "lseg", 480, digest(network))


def test_stored_reduced_maps_lead_back_to_their_features(tmp_path):
    (photo,) = photos_at(tmp_path, "a.png")
    maps = find_maps([photo], tmp_path, FOLDER / "v2-maps")
    features = maps.get(photo).rows(torch.arange(1)) @ maps.basis
    torch.testing.assert_close(features, torch.tensor([[[0.6, 0.8, 0], [0.3, 0.4, -0.5]]]))
    assert maps.channels == 3


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: (folder / "basis.safetensors").unlink(), "no such file.*Copy it along"),
        (lambda folder: write_basis(folder, torch.ones(2, 3)), "not 2 orthonormal rows"),
        (lambda folder: write_basis(folder, torch.eye(3)), "not 2 orthonormal rows"),
        (lambda folder: np.save(folder / "a.png.npy", np.ones((1, 2, 3))), "have 3 channels.*says 2"),
    ],
)
def test_reduced_maps_need_their_own_basis(tmp_path, damage, message):
    damage(shutil.copytree(FOLDER / "v2-maps", tmp_path / "features"))
    with pytest.raises(InputError, match=message):
        find_maps(photos_at(tmp_path, "a.png"), tmp_path)
