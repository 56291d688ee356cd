"""The code that a subject measures: this checkout, or another commit in a venv of its own under build/commits."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
THIS = "this"
NOT_RECORDED = "not recorded"


class Side(NamedTuple):
    """One of the versions that take turns."""

    name: str
    """THIS, or the start of the commit's hash."""
    commit: str
    dirty: bool | str
    """Whether the files differ from the commit. Outside a git repository, this and `commit` are NOT_RECORDED."""
    python: Path
    source: Path


def this_checkout(root: Path = ROOT) -> Side:
    if not (root / ".git").exists():
        return Side(THIS, NOT_RECORDED, NOT_RECORDED, Path(sys.executable), root)
    # Recording one result must not make the next one's code look changed.
    changes = _output("git", "--no-optional-locks", "-C", root, "status", "--porcelain", "--", ":!benchmarks/results")
    return Side(THIS, _hash_of("HEAD", root), bool(changes), Path(sys.executable), root)


def installed(commit: str) -> Side:
    """The first call builds the commit: for the CPU alone, unless NHT_CUDA_ARCHITECTURES is set."""
    name = _hash_of(commit, ROOT)
    architectures = os.environ.get("NHT_CUDA_ARCHITECTURES") or "none"
    suffix = "" if architectures == "none" else "-cuda-" + re.sub(r"\W", "-", architectures)
    folder = ROOT / "build" / "commits" / f"{name}{suffix}"
    side = Side(name[:7], name, False, folder / "venv" / "bin" / "python", folder / "source")
    if not (folder / "installed").exists():
        print(f"Building {side.name} in {os.path.relpath(folder)}, which takes some minutes.", flush=True)
        _build(side, folder, architectures)
        (folder / "installed").touch()
    _lend_dependencies(side.python)
    return side


def _build(side: Side, folder: Path, architectures: str) -> None:
    side.source.mkdir(parents=True, exist_ok=True)
    _output("git", "-C", ROOT, "archive", "--output", folder / "source.tar", side.commit)
    _output("tar", "-xf", folder / "source.tar", "-C", side.source)
    _output(sys.executable, "-m", "venv", folder / "venv")
    install = "-m", "pip", "install", "--no-deps", "--force-reinstall", side.source
    _output(side.python, *install, NHT_CUDA_ARCHITECTURES=architectures)


def _lend_dependencies(python: Path) -> None:
    ours = Path(sysconfig.get_path("purelib"))
    theirs = Path(_output(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))"))
    # The folder is only put on the path, so an editable install of this checkout that lies in it stays out of sight.
    (theirs / "dependencies.pth").write_text(str(ours))
    if (libraries := ours / "system_libraries.pth").exists():  # scripts/fetch_libraries.py writes this file.
        shutil.copy(libraries, theirs)


def _hash_of(commit: str, root: Path) -> str:
    try:
        return _output("git", "-C", root, "rev-parse", "--verify", "--end-of-options", f"{commit}^{{commit}}")
    except SystemExit:
        raise SystemExit(f"git knows no commit {commit} in {root}.") from None


def _output(*line: object, **variables: str) -> str:
    environment = {**os.environ, "PYTHONPATH": "", **variables}
    result = subprocess.run(list(map(str, line)), capture_output=True, text=True, env=environment)
    if result.returncode:
        raise SystemExit(result.stdout + result.stderr)
    return result.stdout.strip()
