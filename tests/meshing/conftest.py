import pytest

from tests.meshing.ball import few_views


@pytest.fixture(autouse=True)
def quick_survey(monkeypatch):
    few_views(monkeypatch)
