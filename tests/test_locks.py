"""Two writers of one file or folder. The second is a thread, which the system's locks keep out like a process."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from nht_nerfstudio import export, load
from nht_nerfstudio.atomic import whole_file
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.exports.video import write_frames
from nht_nerfstudio.locks import writing_alone
from nht_nerfstudio.sfm import sources
from nht_nerfstudio.sfm.report import Report
from tests.samples import FOLDER


@pytest.fixture
def second():
    with ThreadPoolExecutor(1) as executor:
        yield executor


def test_a_second_writer_of_a_file_waits_and_nothing_mixes(tmp_path, second):
    def write():
        with whole_file(tmp_path / "a") as file:
            file.write(b"second")

    with whole_file(tmp_path / "a") as file:
        file.write(b"the first, which is longer")
        other = second.submit(write)
        assert wait([other], timeout=0.3).not_done
    other.result()
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a": b"second"}


@pytest.mark.parametrize("name", ["a.nht", "a.ply", "a.mp4", "frames"])
def test_a_second_export_is_refused_and_the_first_is_whole(tmp_path, second, name):
    path = tmp_path / name
    if not path.suffix:
        path.mkdir()
    scene = load(FOLDER / "v1-gaussian.nht", device="cpu")
    with writing_alone(path), whole_file(path if path.suffix else path / "00000.png") as file:
        file.write(b"first")
        is_scene = path.suffix in (".nht", ".ply")
        other = second.submit(export, scene, path) if is_scene else second.submit(write_frames, path, [], 30)
        with pytest.raises(InputError, match="Another process is writing"):
            other.result()
    assert [file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()] == [b"first"]


@pytest.mark.parametrize("exists", [False, True])
@pytest.mark.parametrize("other_footage", ["a.mp4", "b.mp4"])
def test_a_second_search_for_poses_leaves_the_first_its_work(tmp_path, second, monkeypatch, exists, other_footage):
    others = []

    def stand_in_for_the_search(footage, name, capture):
        (capture / "sparse").mkdir()
        others.append(second.submit(sources.write_poses, tmp_path / other_footage, tmp_path / "out"))
        assert wait(others, timeout=0.3).not_done
        Report(footage.fingerprint, 9, [], 100, 0.5).write(capture)

    monkeypatch.setattr(sources, "_find_poses", stand_in_for_the_search)
    for name in ("a.mp4", "b.mp4"):
        (tmp_path / name).write_text(name)
    if exists:
        (tmp_path / "out").mkdir()
    sources.write_poses(tmp_path / "a.mp4", tmp_path / "out")
    error = others[0].exception()
    assert error is None if other_footage == "a.mp4" else "something other than these poses" in str(error)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.mp4", "b.mp4", "out", "poses.json", "sparse"]


def test_a_killed_writer_frees_its_file(tmp_path):
    script = (
        "import sys, pathlib; from nht_nerfstudio.atomic import whole_file\n"
        "with whole_file(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path / "a"], **pipes) as process:
        process.stdout.readline()
        with pytest.raises(InputError, match="Another process"), writing_alone(tmp_path / "a", wait=False):
            pass
        process.kill()
    with whole_file(tmp_path / "a") as file:
        file.write(b"whole")
    assert [path.name for path in tmp_path.iterdir()] == ["a"]
