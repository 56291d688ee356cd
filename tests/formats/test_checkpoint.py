"""A checkpoint opens whole or not at all."""

import os
import shutil

import pytest
import torch
from nerfstudio.utils.eval_utils import eval_setup

from nht_nerfstudio import InputError, load
from nht_nerfstudio.formats.run import checkpoint_of_run
from tests.runs import train


class Payload:
    """Makes a folder when it is unpickled without restriction."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.fixture
def path(run, tmp_path):
    return shutil.copyfile(checkpoint_of_run(run), tmp_path / "step-000000001.ckpt")


def edit(path, change):
    stored = torch.load(path, weights_only=True)
    change(stored["pipeline"])
    torch.save(stored, path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.update(version=99), "of format 99.*Upgrade"),
        (lambda c: c.pop("version"), "has no 'version'"),
        (lambda c: c["scene"].pop("quats"), "has no 'quats'"),
        (lambda c: c["scene"].update(scales=c["scene"]["scales"][1:]), "its 'scales' is"),
        (lambda c: c["scene"].update(decoder=c["scene"]["decoder"].half()), "its 'decoder' is torch.float16"),
        (lambda c: c["training"]["recipe"].update(novelty=1), "novelty"),
        (lambda c: c["training"]["data"].update(eval_interval="8"), "its 'data' has"),
        (lambda c: c["scene"]["appearance"].update(num_features="many"), "'appearance' is not valid"),
        (lambda c: c["scene"].update(background=[1.0]), "not a colour"),
        (lambda c: c["training"].pop("seed"), "has no 'seed'"),
    ],
)
def test_wrong_contents_are_refused(path, change, message):
    edit(path, change)
    with pytest.raises(InputError, match=f"{path.name}.*{message}"):
        load(path)


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-100], lambda b: b[:99_999] + b"\x7f" * 9 + b[100_008:]]
)
def test_damage_is_refused(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match="is not a whole NHT checkpoint"):
        load(path)


def test_no_file_can_run_code(path, tmp_path):
    edit(path, lambda c: c.update(extra=Payload(tmp_path / "ran")))
    with pytest.raises(InputError, match="more than tensors and plain values"):
        load(path)
    (tmp_path / "config.yml").write_text(f"!!python/object/apply:os.mkdir ['{tmp_path / 'ran'}']")
    with pytest.raises(InputError, match="not the config of an nht run"):
        load(tmp_path / "config.yml")
    assert not (tmp_path / "ran").exists()


def test_other_paths(run, tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        load(tmp_path / "config.yml")
    with pytest.raises(InputError, match=r"config\.yml cannot be read"):
        load(tmp_path)
    with pytest.raises(InputError, match="holds no checkpoint"):
        load(shutil.copy(run, tmp_path))
    with pytest.raises(InputError, match="cannot be mps"):
        load(run, device="mps")


def test_nerfstudios_tools_give_the_same_messages(capture, tmp_path):
    config = train(capture, tmp_path, steps=1)
    checkpoint_of_run(config).write_bytes(b"PK")
    with pytest.raises(SystemExit, match="is not a whole NHT checkpoint"):
        eval_setup(config)
    config.write_text(config.read_text().replace("\nversion: 1\n", "\nversion: 99\n"))
    with pytest.raises(SystemExit, match="is of format 99"):
        eval_setup(config)
    with pytest.raises(InputError, match="is of format 99"):
        load(config)


def test_resume_refuses_a_missing_moment(capture, path, tmp_path):
    edit(path, lambda c: c["training"]["state"].pop("means.exp_avg"))
    with pytest.raises(SystemExit, match=r"cannot be resumed.*means\.exp_avg"):
        train(capture, tmp_path, "--load-checkpoint", path, steps=200)
