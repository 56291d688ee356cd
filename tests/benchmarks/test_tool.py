import json
import re
import subprocess
import sys
import textwrap

import pytest

from benchmarks.__main__ import main
from benchmarks.harness import commits, machine
from benchmarks.harness.results import RECORDED, Results
from benchmarks.harness.subjects import PACKAGE, Subject, find_subjects
from benchmarks.harness.turns import Job, run_in_turns

SUBJECTS = '''
import os
import sys
import time
from pathlib import Path

from benchmarks.harness import processes
from benchmarks.harness.running import next_turn, output_folder, report


def pieces(log: Path, /, failing: str = "") -> None:
    """The other side has a piece more, and takes twice as long."""
    side = output_folder().name
    for piece in range(2 if side == "this" else 3):
        with log.open("a") as file:
            print(f"{side}{piece}", file=file, flush=True)
            time.sleep(0.05)
            print(f"{side}{piece}", file=file)
        if side == failing:
            raise SystemExit(3)
        next_turn()
    report("pieces", [{"what": "all", "seconds": 1.0 if side == "this" else 2.0}])


def runs() -> None:
    processes._IMPORTED_ONCE[:] = ["torch", "colorsys"]
    report("runs", list(processes.each(_run, [1, 2, 3])))


def _run(number):
    import torch

    imported = "colorsys" in sys.modules
    return {"number": number, "id": os.getpid(), "imported": imported, "threads": torch.get_num_threads()}
'''


@pytest.fixture
def play(tmp_path, monkeypatch):
    """Runs a function of SUBJECTS, and returns its result. The other commit is this checkout under another name."""
    monkeypatch.setattr(machine, "matmul_rate", lambda: 100.0)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tests").mkdir()
    (tmp_path / "tests" / "subjects.py").write_text(SUBJECTS)
    this = commits.Side("this", "a" * 40, True, commits.this_checkout().python, tmp_path)
    other = this._replace(name="other", commit="b" * 40, dirty=False)

    def run(function, *arguments, beside=False, forked_jobs=None):
        sides = [this, other] if beside else [this]
        subject = Subject("made-up", "tests.subjects", function, "")
        results = Results(tmp_path / "results", subject.name, " ".join(arguments), sides)
        run_in_turns(Job(subject, list(arguments), tmp_path / "work", forked_jobs), sides, results)
        (path,) = results.finish()
        return path.name, json.loads(path.read_text())

    return run


def test_the_listing_describes_each_subject_without_importing_torch():
    script = "import sys; from benchmarks.__main__ import main; main([]); assert 'torch' not in sys.modules"
    listed = subprocess.check_output([sys.executable, "-c", script], cwd=PACKAGE.parent, text=True)
    assert {"quality/defaults", "quality/equal-time", "speed/step"} <= find_subjects().keys()
    for name, subject in find_subjects().items():
        assert subject.summary.endswith(".")
        assert re.search(rf"^  {name} +{re.escape(subject.summary)}$", listed, re.MULTILINE)


def test_a_marked_function_in_a_new_folder_is_a_subject(tmp_path):
    (tmp_path / "paths").mkdir()
    source = '''
        @subject
        def second_path(): """Its summary."""
        def helper(): """No subject."""
    '''
    (tmp_path / "paths" / "any.py").write_text(textwrap.dedent(source))
    expected = Subject("paths", f"{tmp_path.name}.paths.any", "second_path", "Its summary.")
    assert find_subjects(tmp_path) == {"paths/second-path": expected}


def test_an_unknown_subject_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["speed/nothing"])
    assert "there is no subject speed/nothing" in capsys.readouterr().err


def test_the_manual_names_only_subjects_that_exist():
    subjects = find_subjects()
    folders = "|".join({subject.folder for subject in subjects.values()})
    manual = "".join(page.read_text() for page in (PACKAGE.parent / "docs").glob("*.md"))
    named = set(re.findall(rf"(?:benchmarks |\(`)((?:{folders})/[a-z0-9-]+)[ `]", manual))
    assert named and named <= subjects.keys()


def test_every_recorded_result_says_what_made_it():
    files = list(RECORDED.rglob("*.json"))
    subjects = find_subjects()
    assert files
    for file in files:
        result = json.loads(file.read_text(encoding="utf-8"))
        assert subjects[result["subject"]].folder == file.parent.name
        assert re.fullmatch("[0-9a-f]{40}", result["commit"])
        assert result["dirty"] in (True, False, commits.NOT_RECORDED)
        assert result["machine"]["processor"] and result["rows"]


def test_a_checkout_is_dirty_if_more_than_results_has_changed(tmp_path):
    def git(*line):
        return subprocess.check_output(["git", "-C", tmp_path, *line], text=True).strip()

    assert commits.this_checkout(tmp_path).commit == commits.NOT_RECORDED
    git("init", "--quiet")
    git("-c", "user.name=A", "-c", "user.email=a@example.invalid", "commit", "--allow-empty", "--message", "First")
    (tmp_path / "benchmarks" / "results").mkdir(parents=True)
    (tmp_path / "benchmarks" / "results" / "new.json").touch()
    clean = commits.this_checkout(tmp_path)
    assert (clean.commit, clean.dirty) == (git("rev-parse", "HEAD"), False)
    (tmp_path / "code.py").touch()
    assert commits.this_checkout(tmp_path).dirty is True


def test_the_sides_take_turns_and_share_one_result(play, tmp_path):
    name, result = play("pieces", "log", beside=True)
    begun, ended = ((tmp_path / "log").read_text().split()[first::2] for first in (0, 1))
    assert begun == ended == ["this0", "other0", "this1", "other1", "other2"]
    assert name == "pieces-beside-other.json"
    assert (result["commit"], result["dirty"], result["beside"]) == ("a" * 40, True, "b" * 40)
    assert result["machine"] == machine.describe()
    assert result["matmul rates"] == [100, 100]
    assert result["rows"] == [
        {"code": "this", "what": "all", "seconds": 1, "times as fast": 2},
        {"code": "other", "what": "all", "seconds": 2},
    ]


def test_a_side_that_fails_stops_the_other(play, tmp_path):
    with pytest.raises(SystemExit, match="status 3 on the side `other`"):
        play("pieces", "log", "--failing", "other", beside=True)
    assert "this1" not in (tmp_path / "log").read_text()


def test_forked_runs_start_with_the_imports_done_and_one_thread(play):
    _, result = play("runs", forked_jobs=2)
    rows = result["rows"]
    assert [(row["number"], row["imported"], row["threads"]) for row in rows] == [(n, True, 1) for n in (1, 2, 3)]
    assert len({row["id"] for row in rows}) == 3
