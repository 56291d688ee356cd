import pytest
from PIL import Image

from benchmarks.poses import terrain

WALK = [terrain.pose(0.35 * step, 0.2 * (step % 3), heading=4 * step) for step in range(8)]


@pytest.fixture(scope="session")
def walk():
    """The poses of `photos`."""
    return WALK


@pytest.fixture
def photos(tmp_path):
    """A folder of eight photos without poses."""
    folder = tmp_path / "my phötos"
    folder.mkdir()
    for number, pose in enumerate(WALK):
        Image.fromarray(terrain.picture(pose)).save(folder / f"{number}.png")
    return folder
