"""A .nht file holds the whole scene, and opens whole or not at all."""

import json
from dataclasses import replace

import pytest
import torch
import zstandard
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from nht_nerfstudio import InputError, export, load
from nht_nerfstudio.formats.portable import write_nht
from nht_nerfstudio.primitives import KINDS
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.decoder import initial_weights
from nht_nerfstudio.scene.scene import Scene
from tests.samples import FOLDER, NAMES, VARIANTS, first_picture, psnr, sample, stored_picture
from tests.scenes import random_pose, random_primitives

both_forms = pytest.mark.parametrize("compress", [False, True])


def rewrite(source, path, change):
    with safe_open(source, "pt") as file:
        record = json.loads(file.metadata()["nht"])
        tensors = {k: v.clone() for k, v in load_file(source).items()}
    change(record, tensors)
    save_file(tensors, path, {"nht": json.dumps(record)})


@pytest.mark.parametrize("form", ["", "-compressed"])
@pytest.mark.parametrize("name", NAMES)
def test_stored_files_still_draw_their_pictures(name, form):
    scene = load(FOLDER / f"v1-{name}{form}.nht")
    stored = stored_picture(name)
    assert stored.std() > 0.1
    assert psnr(first_picture(scene), stored) > (38 if form else 50)
    assert (scene.head is not None) == (name == "gaussian")


def test_only_a_scene_with_the_settings_of_version_2_is_written_with_them(tmp_path):
    def header_of(scene):
        write_nht(tmp_path / "a.nht", scene)
        with safe_open(tmp_path / "a.nht", "pt") as file:
            return json.loads(file.metadata()["nht"])

    plain, newer = sample("cos"), load(FOLDER / "v2-settings.nht", device="cpu")
    assert newer.appearance == replace(plain.appearance, pixel_filter=0.25, cull_by_centre=True)
    assert psnr(first_picture(newer), first_picture(replace(plain, appearance=newer.appearance))) > 50
    assert (header_of(plain)["version"], header_of(newer)["version"]) == (1, 2)
    assert set(header_of(newer)["appearance"]) - set(header_of(plain)["appearance"]) == {
        "pixel_filter",
        "cull_by_centre",
    }


@pytest.mark.parametrize("name", VARIANTS)
def test_stored_files_with_other_encodings_cameras_and_backgrounds_still_draw(name):
    scene = sample(name)
    stored = stored_picture(name)
    assert stored.std() > 0.1
    assert psnr(scene.render(scene.start_cameras()[0])["rgb"], stored) > 50


def test_a_header_without_settings_has_the_documented_ones(tmp_path):
    documented = Appearance("gaussian", 48, "sincos", 0.0, view_encoding="per-ray", decoder_width=128, decoder_layers=3)
    scene = replace(sample(), appearance=documented, decoder=initial_weights(documented, torch.Generator()), head=None)
    write_nht(tmp_path / "a.nht", scene)
    rewrite(tmp_path / "a.nht", tmp_path / "b.nht", lambda record, _: record["appearance"].clear())
    assert load(tmp_path / "b.nht").appearance == documented


@both_forms
def test_all_else_is_kept_exactly(tmp_path, compress):
    to_capture = sample().to_capture.clone()
    to_capture[:3, 3] += 5_432_109.123456789
    scene = replace(sample(), background=(0.25, 1, 0), to_capture=to_capture)
    export(scene, tmp_path / "a.nht", compress=compress)
    copy = load(tmp_path / "a.nht", device="cpu")
    assert (copy.appearance, copy.background, copy.head.text_model) == (scene.appearance, (0.25, 1, 0), "stand-in")
    exact = [
        [one.decoder, one.to_capture, *one.head[:2], *(pose for _, pose in one.viewpoints)] for one in (copy, scene)
    ]
    assert all(torch.equal(a, b) for a, b in zip(*exact, strict=True))
    assert [optics for optics, _ in copy.viewpoints] == [optics for optics, _ in scene.viewpoints]
    # The primitives keep their order, so that selections stay valid.
    assert torch.allclose(copy.primitives.means, scene.primitives.means, atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_bytes_per_primitive(tmp_path, kind):
    appearance = Appearance(primitive=kind, decoder_width=64, decoder_layers=2)
    primitives = random_primitives(random_pose(), count=10_000, features=48, kind=kind, size=0.01)
    write_nht(tmp_path / "a.nht", Scene(primitives, initial_weights(appearance, torch.Generator()), appearance))
    assert (tmp_path / "a.nht").stat().st_size <= 150 * 10_000


def test_the_stored_files_of_version_3_still_draw():
    assert psnr(first_picture(load(FOLDER / "v3-compressed.nht")), stored_picture("gaussian")) > 45
    scene = load(FOLDER / "v3-codes.nht")
    assert scene.head.codes.tolist() == [[row % 100, -3] for row in range(len(scene))]
    assert scene.appearance.filter_beyond_photos


@both_forms
def test_odd_primitives_do_not_harm_the_rest(tmp_path, compress):
    scene = sample()
    means, quats, _, opacities, features = scene.primitives
    means[0] = torch.nan
    means[1, 0] = 1e9
    features[2, 0] = 1e6
    opacities[3] = 1e6
    quats[4] = 0
    quats[5] *= 1e6
    features[6, 0] = 6e4
    export(scene, tmp_path / "a.nht", compress=compress)
    copy = load(tmp_path / "a.nht")
    assert len(copy) == len(scene) - 2
    assert psnr(first_picture(copy), first_picture(scene)) > 35


@both_forms
@pytest.mark.parametrize("count", [0, 1])
@pytest.mark.parametrize("name", ["gaussian", "triangle"])
def test_next_to_nothing(tmp_path, name, count, compress):
    scene = sample(name).keep(range(count))
    export(scene, tmp_path / "a.nht", compress=compress)
    copy = load(tmp_path / "a.nht")
    assert len(copy) == count
    assert torch.allclose(first_picture(copy), first_picture(scene), atol=0.02)


def bomb(record, tensors):
    tensors["means"] = torch.tensor(list(zstandard.compress(bytes(10**7))), dtype=torch.uint8)


@pytest.mark.parametrize(
    ("form", "change", "message"),
    [
        ("", lambda r, t: r.update(version=99), "of format 99.*Upgrade"),
        ("", lambda r, t: r.update(count=251), "does not hold the 251"),
        ("", lambda r, t: t.pop("decoder"), "has no 'decoder'"),
        ("", lambda r, t: t.pop("head.moments"), "'moments' is not a Tensor"),
        ("", lambda r, t: t.update(quats=t["quats"].long()), "its 'quats' is torch.int64"),
        ("", lambda r, t: r["appearance"].update(decoder_layers=10**9), "'appearance' is not valid"),
        ("", lambda r, t: r["appearance"].update(novelty=1), "novelty"),
        ("", lambda r, t: r.update(to_capture=[0] * 12), "no inverse"),
        ("", lambda r, t: r.update(cameras=r["cameras"] * 9), "more than 32 cameras"),
        ("", lambda r, t: r["cameras"][0].update(width=10**9), "camera of 1000000000x36"),
        ("", lambda r, t: r["cameras"][0].update(pose=[float("nan")] * 12), "12 finite numbers"),
        ("", lambda r, t: r["cameras"][0].update(type="HOLOGRAM"), "unknown type"),
        ("-compressed", lambda r, t: r.update(count=10**12), "too short for the 1000000000000"),
        ("-compressed", bomb, "not of the size that it announces"),
        ("-compressed", lambda r, t: t["features"][2000:2010].add_(1), "damaged"),
        ("-compressed", lambda r, t: r["grids"]["means"].update(planes=99), "not of a known form"),
    ],
)
def test_wrong_contents_are_refused(tmp_path, form, change, message):
    rewrite(FOLDER / f"v1-gaussian{form}.nht", tmp_path / "a.nht", change)
    with pytest.raises(InputError, match=rf"a\.nht .*{message}"):
        load(tmp_path / "a.nht")


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("compressed", lambda r, t: r.update(count=249), "not of the size"),
        ("compressed", lambda r, t: r.update(count=251), "not of the size"),
        ("compressed", lambda r, t: r["coding"].update(bytes=[-1]), "not of the size"),
        ("compressed", lambda r, t: r["coding"].update(units=[1]), "'units' is not"),
        ("compressed", lambda r, t: t["chunks"][2000:2010].add_(1), "compressed data"),
        ("codes", lambda r, t: t.update({"head.codes": t["head.codes"][1:]}), "'codes' are not a row"),
    ],
)
def test_wrong_contents_of_version_3_are_refused(tmp_path, name, change, message):
    rewrite(FOLDER / f"v3-{name}.nht", tmp_path / "a.nht", change)
    with pytest.raises(InputError, match=rf"a\.nht .*{message}"):
        load(tmp_path / "a.nht")


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:100],
        lambda data: data[:-1],
        lambda data: (2**60).to_bytes(8, "little") + data[8:],
        lambda data: data.replace(b"[250,3]", b"[9e9,3]"),
        lambda data: data.replace(b'"nht"', b'"xyz"'),
        lambda data: (FOLDER / "v1-sh.png").read_bytes(),
    ],
)
def test_damage_is_refused(tmp_path, damage):
    (tmp_path / "a.nht").write_bytes(damage((FOLDER / "v1-gaussian.nht").read_bytes()))
    with pytest.raises(InputError, match=r"a\.nht is not a whole \.nht file"):
        load(tmp_path / "a.nht")


def test_another_kind_of_file_is_refused_by_its_name():
    with pytest.raises(InputError, match=r"sh\.png is not a kind of file that holds a scene"):
        load(FOLDER / "v1-sh.png")
