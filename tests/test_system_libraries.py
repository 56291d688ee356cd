import ctypes
import subprocess

import pytest

from nht_nerfstudio import system_libraries
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.system_libraries import debian_package, missing_libraries, naming_missing_packages


@pytest.mark.parametrize(
    ("library", "package"),
    [
        ("libusb-1.0.so.0", "libusb-1.0-0"),
        ("libGL.so.1", "libgl1"),
        ("libX11.so.6", "libx11-6"),
        ("libcom_err.so.2", "libcom-err2"),
        ("libGLdispatch.so.0", "libglvnd0"),
    ],
)
def test_a_library_leads_to_its_package(library, package):
    assert debian_package(library) == package


def test_a_library_that_has_gone_is_named(tmp_path, monkeypatch):
    def build(name, source, *flags):
        line = ["g++", "-shared", "-fPIC", "-o", name, f"-Wl,-soname,{name}", "-x", "c", "-", "-x", "none", *flags]
        subprocess.run(line, input=source, text=True, cwd=tmp_path, check=True)

    build("libgone.so.3", "void gone(void) {}")
    build("stand_in.so", "void gone(void); void use(void) { gone(); }", "libgone.so.3", "-Wl,-rpath,$ORIGIN")
    monkeypatch.setattr(system_libraries, "_binaries", lambda: [tmp_path / "stand_in.so"])
    assert missing_libraries() == []
    (tmp_path / "libgone.so.3").unlink()
    assert missing_libraries() == ["libgone.so.3"]
    with pytest.raises(InputError, match="apt-get install libgone3`"), naming_missing_packages():
        ctypes.CDLL(str(tmp_path / "stand_in.so"))
