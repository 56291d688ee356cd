"""The system libraries that nerfstudio's dependencies need on Linux, and that a bare server or container lacks."""

import ctypes
import os
import re
import shutil
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from nht_nerfstudio.errors import InputError

# The wheels of these packages link to libraries for windows and USB cameras, which they neither bring nor use here.
_BINARIES = {"cv2": "cv2*.so", "open3d": "**/pybind*.so", "pymeshlab": "**/libio_base.so"}

# Debian names a package after its library (Debian Policy, section 8.1), except for these.
_IRREGULAR_PACKAGES = {
    "libGLdispatch.so.0": "libglvnd0",
    "libglib-2.0.so.0": "libglib2.0-0",
    "libgthread-2.0.so.0": "libglib2.0-0",
    "libz.so.1": "zlib1g",
}


def missing_libraries(environment: Mapping[str, str] | None = None) -> list[str]:
    """Returns the names of the libraries that are needed and not found, such as libusb-1.0.so.0."""
    if shutil.which("ldd") is None:
        return []
    listings = "".join(linked_libraries(binary, environment) for binary in _binaries())
    not_found = set(re.findall(r"(\S+) => not found", listings))
    return sorted(name for name in not_found if not _is_loaded(name))


def linked_libraries(binary: Path, environment: Mapping[str, str] | None = None) -> str:
    """Returns ldd's listing, which has a line for each library that the binary needs, directly or not."""
    return subprocess.run(["ldd", binary], capture_output=True, text=True, env=environment).stdout


def debian_package(library: str) -> str:
    if library in _IRREGULAR_PACKAGES:
        return _IRREGULAR_PACKAGES[library]
    stem, _, version = library.lower().replace("_", "-").partition(".so.")
    separator = "-" if stem[-1].isdigit() else ""
    return stem + separator + version


def missing_message(libraries: Sequence[str]) -> str:
    """Names the libraries, and the packages that have them."""
    packages = sorted(set(map(debian_package, libraries)))
    return f"This system lacks {', '.join(libraries)}. On Debian or Ubuntu, run `apt-get install {' '.join(packages)}`."


@contextmanager
def naming_missing_packages() -> Iterator[None]:
    """Turns an import that fails for want of a system library into an InputError that names the packages."""
    try:
        yield
    except (ImportError, OSError) as error:
        missing = missing_libraries() if "cannot open shared object file" in str(error) else []
        if not missing:
            raise
        raise InputError(missing_message(missing)) from None


def _binaries() -> list[Path]:
    binaries: list[Path] = []
    for package, pattern in _BINARIES.items():
        spec = find_spec(package)
        if spec is not None and spec.origin is not None:
            # Open3D's build for CUDA needs a driver, and is only loaded where there is one.
            folder = Path(spec.origin).parent
            binaries += [path for path in folder.glob(pattern) if path.parent.name != "cuda"]
    return binaries


def _is_loaded(library: str) -> bool:
    """A library that this process has loaded by its path serves as well as one that the system finds."""
    try:
        ctypes.CDLL(library, mode=os.RTLD_NOLOAD)
    except OSError:
        return False
    return True
