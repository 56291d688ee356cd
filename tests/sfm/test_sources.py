import json
import shutil
import stat
import zipfile

import pytest
from nerfstudio.scripts.eval import ComputePSNR

from benchmarks.poses import terrain
from nht_nerfstudio.data import archives
from nht_nerfstudio.data.layouts import has_layout, read_capture
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.sfm.report import read_report
from nht_nerfstudio.sfm.sources import capture_for, write_poses
from tests.runs import parse, train


def zipped(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return path


def files_of(folder, prefix):
    paths = [path for path in folder.rglob("*") if path.is_file()]
    return {prefix + path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def test_a_run_on_a_video_keeps_its_poses_for_a_resume_and_for_ns_eval(walk, tmp_path, capsys):
    (tmp_path / "data").mkdir()
    video = terrain.film(tmp_path / "data" / "walk.mp4", map(terrain.picture, walk))
    config = train(video, tmp_path / "outputs", steps=6)
    assert "Posed 8 of 8 views" in capsys.readouterr().out
    assert list(video.parent.iterdir()) == [video]

    train(video, tmp_path / "elsewhere", "--load-dir", config.parent / "nerfstudio_models", steps=8)
    printed = capsys.readouterr().out
    assert f"Reusing the poses in {tmp_path / 'outputs' / 'captures'}" in printed
    assert "Resuming" in printed

    video.unlink()
    ComputePSNR(config, tmp_path / "scores.json").main()
    assert json.loads((tmp_path / "scores.json").read_text())["results"]["psnr"] > 10


def test_a_run_is_named_after_its_video(tmp_path):
    (tmp_path / "garden.mov").touch()
    config = parse("nht", ["--pipeline.datamanager.data", str(tmp_path / "garden.mov")])
    assert config.get_base_dir().parts[1] == "garden"


def test_a_zip_of_photos_is_posed(photos, tmp_path):
    archive = zipped(tmp_path / "a.zip", files_of(photos, "trip/") | {"__MACOSX/trip/._0.png": b"false"})
    write_poses(archive, tmp_path / "out")
    assert read_report(tmp_path / "out").posed == 8
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["images", "poses.json", "sparse"]


@pytest.mark.parametrize("prefix", ["", "my scène/", "a\\b\\"])
def test_a_zipped_capture_is_unpacked_once_under_the_output_folder(capture, tmp_path, prefix):
    files = files_of(capture, prefix) | {"__MACOSX/images/._0000.png": b"false", "README": b"hello"}
    archive = zipped(tmp_path / "download", files)
    found = capture_for(archive, [tmp_path / "outputs"])
    assert found.is_relative_to(tmp_path / "outputs")
    assert len(read_capture(found).photos) == 17
    assert not any(tmp_path.rglob("__MACOSX"))

    (found / "mark").touch()
    assert (capture_for(archive, [tmp_path / "outputs"]) / "mark").exists()
    zipped(archive, files | {"README": b"other"})
    assert capture_for(archive, [tmp_path / "outputs"]) != found


def test_a_capture_with_poses_is_never_posed_anew(capture, tmp_path):
    assert capture_for(capture, [tmp_path / "outputs"]) == capture
    shutil.copytree(capture, tmp_path / "all" / "broken")
    (tmp_path / "all" / "broken" / "transforms.json").write_text("{")
    assert capture_for(tmp_path / "all", [tmp_path / "outputs"]) == tmp_path / "all" / "broken"
    shutil.copytree(capture, tmp_path / "all" / "second")
    with pytest.raises(InputError, match="several captures"):
        capture_for(tmp_path / "all", [tmp_path / "outputs"])
    assert not (tmp_path / "outputs").exists()


def _link():
    member = zipfile.ZipInfo("link")
    member.external_attr = (stat.S_IFLNK | 0o777) << 16
    return member


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"../escaped": b""}, "outside its folder"),
        ({"a\\..\\..\\escaped": b""}, "outside its folder"),
        ({"C:escaped": b""}, "outside its folder"),
        ({_link(): b".."}, "is a link"),
        ({"a/b": b"1", "a\\b": b"2"}, "two different files"),
        ({"a": b"1", "a/b": b"2"}, "cannot be unpacked"),
        ({str(number): b"" for number in range(11)}, "the limit is 10"),
        ({"large": bytes(2_000_000)}, "would unpack to"),
    ],
)
def test_a_bad_zip_is_refused_and_nothing_of_it_stays(tmp_path, monkeypatch, files, cause):
    monkeypatch.setattr(archives, "MAX_FILES", 10)
    monkeypatch.setattr(archives, "MAX_GIGABYTES", 0.001)
    with pytest.raises(InputError, match=cause):
        capture_for(zipped(tmp_path / "a.zip", files), [tmp_path / "outputs"])
    assert [path.name for path in tmp_path.rglob("*") if path.is_file() and path.suffix != ".lock"] == ["a.zip"]


def test_any_damage_to_a_zip_is_an_error_or_harmless(tmp_path):
    whole = zipped(tmp_path / "a.zip", {"a/b.txt": b"some text " * 9}).read_bytes()
    refused = 0
    for place in range(len(whole)):
        (tmp_path / "a.zip").write_bytes(whole[:place] + bytes([whole[place] ^ 0x41]) + whole[place + 1 :])
        folder = tmp_path / str(place)
        folder.mkdir()
        try:
            archives.unpack(tmp_path / "a.zip", folder)
        except InputError:
            refused += 1
        else:
            assert set(files_of(folder, "").values()) <= {b"some text " * 9}
    assert refused > 40


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("flight.csv", "name,latitude,longitude,altitude\n0.png,47.1,8.2,400\n"),
        ("0.xmp", '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rating>3</rating></x:xmpmeta>'),
        ("clip.xml", "<NonRealTimeMeta><Duration/></NonRealTimeMeta>"),
        ("metadata.json", '{"title": "An album"}'),
        ("images.txt", "0.png\n1.png"),
    ],
)
def test_a_stray_file_does_not_make_photos_a_capture(photos, name, text):
    (photos / name).write_text(text)
    assert not has_layout(photos)
