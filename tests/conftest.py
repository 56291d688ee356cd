import os
import shlex
import shutil

import pytest

from nht_nerfstudio.cli.main import main
from nht_nerfstudio.demo.capture import write_capture
from nht_nerfstudio.evaluation.lpips import FEATURES_FILE
from nht_nerfstudio.system_libraries import missing_libraries, missing_message
from tests.runs import train
from tests.samples import FOLDER

pytest_plugins = ["tests.kernel_fixtures"]


@pytest.fixture(scope="session", autouse=True)
def no_downloads(tmp_path_factory):
    """An empty stand-in for VGG's weights: LPIPS is left out, here and in subprocesses, and nothing is fetched."""
    home = tmp_path_factory.mktemp("torch_home")
    (home / "hub" / "checkpoints").mkdir(parents=True)
    (home / "hub" / "checkpoints" / FEATURES_FILE).touch()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCH_HOME", str(home))
        yield


@pytest.fixture(scope="session")
def capture(tmp_path_factory):
    """The demo scene, tiny. Do not write into it."""
    folder = tmp_path_factory.mktemp("capture")
    write_capture(folder, views=17, width=64, height=48)
    return folder


@pytest.fixture(scope="session")
def run(capture, tmp_path_factory):
    """The config.yml of a finished run on `capture`."""
    return train(capture, tmp_path_factory.mktemp("run"), steps=150)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """A test that fails for want of a system library skips. In CI, only a test that needs a GPU may skip."""
    report = yield
    if os.environ.get("CI"):
        if report.skipped and "needs a GPU" not in str(report.longrepr):
            report.outcome = "failed"
    elif report.failed:
        missing = missing_libraries()
        if any(library in str(report.longrepr) for library in missing):
            report.outcome = "skipped"
            report.longrepr = (str(item.path), 0, missing_message(missing))
    return report


@pytest.fixture
def nht(tmp_path, monkeypatch):
    """Runs a line of the command, in a folder that holds a.nht alone."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(FOLDER / "v1-gaussian.nht", "a.nht")
    return lambda line: main(shlex.split(line))
