import os
import pickle
import zipfile
from collections import OrderedDict

import pytest
import torch

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.formats import loading
from nht_nerfstudio.formats.checkpoint import read_checkpoint
from nht_nerfstudio.formats.tensor_files import FileFault, torch_contents
from tests.samples import FOLDER


@pytest.fixture(autouse=True)
def old_torch(monkeypatch):
    """Takes the way of a torch before 2.6, whose own loader must never be called."""
    monkeypatch.setattr(loading, "_TORCH_LOADS_SAFELY", False)
    monkeypatch.setattr(torch, "load", lambda *_, **__: pytest.fail("torch.load was called"))


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_tensors_and_plain_values_come_back_as_they_were(tmp_path):
    matrix = torch.arange(12.0).view(3, 4)
    tensors = OrderedDict(turned=matrix.T, part=matrix[1:, 2], half=matrix.half(), empty=torch.empty(0, 3))
    tensors |= {"scalar": torch.tensor(7), "parameter": torch.nn.Parameter(matrix)}
    plain = {"list": [1, 2.5, None], "tuple": ("é", True)}
    torch.save({"tensors": tensors, "plain": plain}, tmp_path / "a.pt")
    loaded = loading.load_tensors(tmp_path / "a.pt")
    assert loaded["plain"] == plain
    torch.testing.assert_close(loaded["tensors"], dict(tensors), rtol=0, atol=0)


def test_a_released_checkpoint_opens():
    (path,) = (FOLDER / "v1-run").rglob("*.ckpt")
    assert len(read_checkpoint(path, torch.device("cpu")).scene) > 0


def test_a_file_that_names_code_is_refused_and_nothing_runs(tmp_path):
    torch.save({"pipeline": MakesFolder(tmp_path / "ran")}, tmp_path / "a.ckpt")
    with pytest.raises(pickle.UnpicklingError):
        loading.load_tensors(tmp_path / "a.ckpt")
    with pytest.raises(InputError, match="more than tensors and plain values"):
        read_checkpoint(tmp_path / "a.ckpt", torch.device("cpu"))
    assert not (tmp_path / "ran").exists()


def test_a_small_file_cannot_ask_for_much_memory_or_time(tmp_path):
    storage = torch.zeros(100_000)
    torch.save([storage[start:] for start in range(100)], tmp_path / "views.pt")
    with pytest.raises(FileFault, match="more tensors than it can hold"):
        loading.load_tensors(tmp_path / "views.pt")

    nested = []
    for _ in range(60):
        nested = [nested, nested]
    torch.save(nested, tmp_path / "nested.pt")
    first, second = loading.load_tensors(tmp_path / "nested.pt")
    assert first is second


def test_a_wrong_index_into_the_pickles_memo_is_refused_before_it_takes_memory(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.pt", "w") as archive:
        index = (20_000_000).to_bytes(4, "little")
        archive.writestr("a/data.pkl", pickle.EMPTY_DICT + pickle.LONG_BINPUT + index + pickle.STOP)
    with pytest.raises(FileFault, match="damaged"):
        torch_contents(tmp_path / "a.pt")
