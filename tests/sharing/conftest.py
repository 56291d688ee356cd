import shutil

import pytest

from nht_nerfstudio.cli.main import main
from tests.samples import FOLDER


@pytest.fixture
def nht(tmp_path, monkeypatch):
    """Runs a line of the command, in a folder that holds a.nht alone."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(FOLDER / "v1-gaussian.nht", "a.nht")
    return lambda line: main(line.split())
