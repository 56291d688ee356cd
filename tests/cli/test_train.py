"""`nht train` makes the run that ns-train makes, without nerfstudio's trainer."""

import json
import os
import shlex
import signal
import subprocess
import sys
from dataclasses import fields, is_dataclass

import numpy as np
import pytest
import yaml
from nerfstudio.utils.eval_utils import eval_setup

from nht_nerfstudio.cli.main import main
from nht_nerfstudio.training.fit import Fit
from tests.runs import assert_same_weights, checkpoint, train

EFFORT = "--effort", "0.01"
PROGRAM = """
import sys
from nht_nerfstudio.cli.main import main
main(sys.argv[1:])
assert "nerfstudio.engine.trainer" not in sys.modules
"""


@pytest.fixture(scope="module")
def config(capture, tmp_path_factory):
    output = tmp_path_factory.mktemp("train")
    line = [sys.executable, "-c", PROGRAM, "train", str(capture), *EFFORT, "--output-dir", str(output)]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    return next(output.rglob("config.yml"))


def values_of(value):
    if not is_dataclass(value) or isinstance(value, type):
        return value
    return {"class": type(value)} | {field.name: values_of(getattr(value, field.name)) for field in fields(value)}


def test_the_run_and_its_config_are_those_of_ns_train(config, capture, tmp_path):
    other = train(capture, tmp_path, *EFFORT, method="nht", small=(), steps=None)
    ours, theirs = (values_of(yaml.load(path.read_text(), yaml.Loader)) for path in (config, other))
    assert {name for name in theirs if ours[name] != theirs[name]} == {
        "output_dir",
        "experiment_name",
        "timestamp",
        "vis",
    }
    assert_same_weights(checkpoint(config).scene, checkpoint(other).scene)
    ours, theirs = (json.loads(path.with_name("dataparser_transforms.json").read_text()) for path in (config, other))
    assert ours["scale"] == pytest.approx(theirs["scale"])
    assert np.allclose(ours["transform"], theirs["transform"], atol=1e-6)


def test_it_leaves_a_page_and_a_report_and_nerfstudio_opens_it(config, capture):
    assert 'class="part"' in config.with_name(f"{capture.name}.html").read_text()
    assert config.with_name("report.json").exists()
    _, pipeline, _, step = eval_setup(config)
    assert step == checkpoint(config).step and len(pipeline.model.scene) == len(checkpoint(config).scene)


def test_a_signal_saves_and_the_printed_command_goes_on(config, capture, tmp_path, monkeypatch, capsys):
    step = Fit.step

    def interrupted(fit, number, example):
        if number == 12:
            os.kill(os.getpid(), signal.SIGINT)
        return step(fit, number, example)

    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(Fit, "step", interrupted)
        main(["train", str(capture), *EFFORT, "--output-dir", str(tmp_path / "a b")])
    assert stop.value.code == 128 + signal.SIGINT
    _, data, _, output, name, *flags = shlex.split(capsys.readouterr().out.partition("To go on, run ns-train nht")[2])
    assert (output, name) == (str(tmp_path / "a b"), f"--experiment-name={capture.name}")
    resumed = train(data, tmp_path / "resumed", *flags, method="nht", small=(), steps=None)
    assert_same_weights(checkpoint(config).scene, checkpoint(resumed).scene)


def test_a_run_whose_last_step_is_skipped_is_saved(capture, tmp_path, monkeypatch):
    step = Fit.step

    def skipping_the_last(fit, number, example):
        loss = step(fit, number, example)
        fit.skipped_in_a_row += number == fit.schedule.steps - 1
        return loss

    monkeypatch.setattr(Fit, "step", skipping_the_last)
    monkeypatch.setattr("nht_nerfstudio.cli.train.export", lambda *_: None)
    main(["train", str(capture), *EFFORT, "--output-dir", str(tmp_path)])
    saved = checkpoint(next(tmp_path.rglob("config.yml")))
    assert saved.step == saved.schedule.steps - 1


@pytest.mark.parametrize(("line", "message"), [("train nowhere", "nowhere"), ("train . --effort 0", "--effort is 0")])
def test_bad_input_leaves_no_run(nht, tmp_path, line, message):
    with pytest.raises(SystemExit, match=message):
        nht(line)
    assert not (tmp_path / "outputs").exists()
