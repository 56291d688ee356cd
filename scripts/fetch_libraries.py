"""Puts the system libraries that a bare Debian or Ubuntu lacks into this Python's venv. It needs no root.

They come from the system's own apt sources, with the usual check of signatures. Each later start of the venv's Python
loads them by their paths, so no variable has to be set. On other systems, this only names what is missing.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path

from nht_nerfstudio.console import say, warn
from nht_nerfstudio.system_libraries import debian_package, linked_libraries, missing_libraries, missing_message

_FOLDER = Path(sys.prefix) / "lib" / "system"
_ENVIRONMENT = {**os.environ, "LD_LIBRARY_PATH": f"{_FOLDER}:{os.environ.get('LD_LIBRARY_PATH', _FOLDER)}"}


def main() -> None:
    if not missing_libraries():
        return
    if shutil.which("apt-get"):
        try:
            _fetch_all()
        except subprocess.CalledProcessError as error:
            warn(f"{error.cmd[0]} failed: {error.stderr.strip()}")
    if missing := missing_libraries(_ENVIRONMENT):
        warn(missing_message(missing))
    elif _FOLDER.is_dir():
        _load_at_start()


def _fetch_all() -> None:
    """Fetches in rounds, since a library that has come may need others."""
    _FOLDER.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        (work / "lists" / "partial").mkdir(parents=True)
        with suppress(subprocess.CalledProcessError):  # The source that fails is seldom the one that is needed.
            _apt(work, "update")
        tried: set[str] = set()
        while libraries := set(missing_libraries(_ENVIRONMENT)) - tried:
            say(f"Fetching {', '.join(sorted(libraries))}, which this system lacks.")
            for library in libraries:
                _fetch(work, library)
            tried |= libraries


def _fetch(work: Path, library: str) -> None:
    package = debian_package(library)
    try:
        _apt(work, "download", package)
    except subprocess.CalledProcessError:
        package += "t64"  # Debian 13 and Ubuntu 24.04 renamed some packages so.
        _apt(work, "download", package)
    _run(work, "dpkg-deb", "--extract", next(work.glob(f"{package}_*.deb")), package)
    for file in (work / package).rglob(library):
        shutil.copyfile(file, _FOLDER / library)


def _load_at_start() -> None:
    """Python runs the lines of a .pth file that begin with `import`."""
    # A library lists more lines than any that it needs, so this order loads each one after those.
    files = sorted(_FOLDER.iterdir(), key=lambda file: linked_libraries(file, _ENVIRONMENT).count("\n"))
    lines = [f"import ctypes; ctypes.CDLL({str(file)!a})\n" for file in files]
    (Path(sysconfig.get_path("purelib")) / "system_libraries.pth").write_text("".join(lines))


def _apt(work: Path, *arguments: str) -> None:
    """Runs apt-get with lists of its own, which any user may write. No hook of the system's runs."""
    settings = work / "apt.conf"
    settings.write_text(
        f'Dir::State::Lists "{work}/lists"; Dir::Cache "{work}";\n'
        "#clear APT::Update::Pre-Invoke;\n#clear APT::Update::Post-Invoke;\n#clear APT::Update::Post-Invoke-Success;\n"
    )
    _run(work, "apt-get", "--config-file", settings, *arguments)


def _run(folder: Path, *command: str | Path) -> None:
    subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)


if __name__ == "__main__":
    main()
