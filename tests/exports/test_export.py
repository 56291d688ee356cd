"""`export`, and its table of exporters."""

import pytest

from nht_nerfstudio import InputError
from nht_nerfstudio.exports.export import EXPORTERS, export
from nht_nerfstudio.exports.exporter import Exporter
from tests.samples import sample


def test_what_cannot_apply_is_said(tmp_path, capsys):
    for suffix in ("ply", "obj"):
        with pytest.raises(InputError, match="no primitives"):
            export(sample().keep([]), tmp_path / f"a.{suffix}")
    assert "no place for the semantic head" in capsys.readouterr().out
    assert not any(tmp_path.iterdir())


def test_a_new_export_is_one_entry_in_the_table(tmp_path, monkeypatch):
    def write(scene, path, options):
        path.write_text(f"{len(scene)} {options.steps}")

    monkeypatch.setitem(EXPORTERS, ".txt", Exporter(write, flags=("steps",)))
    scene = sample()
    export(scene, tmp_path / "a.txt", steps=7)
    assert (tmp_path / "a.txt").read_text() == f"{len(scene)} 7"
    with pytest.raises(InputError, match=r"--steps applies to \.ply, \.spz, \.sog and \.txt files"):
        export(scene, tmp_path / "a.nht", steps=7)
    with pytest.raises(
        InputError, match=r"End it in \.nht, \.ply, \.spz, \.sog, \.obj, \.glb, \.stl, \.html or \.txt\."
    ):
        export(scene, tmp_path / "a.xyz")
