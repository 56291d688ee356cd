"""No run is lost: signals, kills, full disks, resuming, and numbers that are not finite."""

import math
import os
import resource
import shutil
import signal
import subprocess
import time
from types import SimpleNamespace

import pytest
import torch
from nerfstudio.scripts.eval import ComputePSNR
from nerfstudio.utils.eval_utils import eval_setup

from nht_nerfstudio import load
from nht_nerfstudio.demo.capture import write_capture
from nht_nerfstudio.formats import checkpoint as checkpoints
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.run.saving import CheckpointSaver
from nht_nerfstudio.training import fit as fit_module
from nht_nerfstudio.training.fit import Fit
from tests.runs import SMALL, assert_same_weights, checkpoint, command, train, train_flags

CPU = "--machine.device-type", "cpu"
EXTRAS = "--pipeline.model.correct-exposure", True, "--pipeline.model.camera-optimizer.mode", "SE3"


def models(config):
    return config.parent / "nerfstudio_models"


def before_step(monkeypatch, act):
    """Calls act(fit, step, example), which may return another example."""
    step = Fit.step
    monkeypatch.setattr(Fit, "step", lambda fit, n, one, **rest: step(fit, n, act(fit, n, one) or one, **rest))


@pytest.mark.parametrize(
    ("method", "flags", "number"),
    [
        ("nht-lite", EXTRAS, signal.SIGINT),
        ("nht-paper", ("--pipeline.model.decoder-width", 16), signal.SIGTERM),
        ("nht-2dgs", (), signal.SIGTERM),
        ("nht-triangles", (), signal.SIGINT),
    ],
)
def test_a_signal_saves_and_the_resumed_run_ends_as_an_unbroken_one(
    capture, tmp_path, monkeypatch, method, flags, number
):
    whole = checkpoint(train(capture, tmp_path / "whole", *CPU, *flags, method=method, steps=40))
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        before_step(patch, lambda fit, step, _: os.kill(os.getpid(), number) if step == 12 else None)
        train(capture, tmp_path / "broken", *CPU, *flags, method=method, steps=40)
    broken = next((tmp_path / "broken").rglob("config.yml"))
    assert stop.value.code == 128 + number and checkpoint(broken).step == 12

    resumed = checkpoint(
        train(capture, tmp_path, *CPU, "--load-dir", models(broken), method=method, small=(), steps=None)
    )
    assert resumed.step == whole.step == 39 and len(whole.scene) >= len(checkpoint(broken).scene)
    assert_same_weights(resumed.scene, whole.scene)
    torch.testing.assert_close(resumed.state, whole.state, atol=0, rtol=0)
    assert all(whole.state[name].any() for name in ("poses", "exposure") if flags is EXTRAS)


def test_a_finished_run_can_be_extended(run, capture, tmp_path):
    with pytest.raises(SystemExit, match=r"150 steps already.*larger --max-num-iterations"):
        train(capture, tmp_path, "--load-dir", models(run), steps=None)
    longer = checkpoint(train(capture, tmp_path, "--load-dir", models(run), steps=160))
    assert longer.step == 159 and not torch.equal(longer.scene.decoder, checkpoint(run).scene.decoder)


def test_a_resumed_run_keeps_its_photos_and_their_size_unless_told(capture, tmp_path):
    first = train(capture, tmp_path / "1", "nht-data", "--eval-interval", 4, "--downscale-factor", 2, steps=2)
    kept = checkpoint(train(capture, tmp_path / "2", "--load-dir", models(first), steps=3)).data
    assert (kept["eval_interval"], kept["downscale_factor"]) == (4, 2)
    told = "nht-data", "--eval-interval", 8, "--max-image-size", 40
    changed = checkpoint(train(capture, tmp_path / "3", "--load-dir", models(first), *told, steps=3)).data
    assert changed == {"camera_res_scale_factor": 1, "eval_interval": 8, "max_image_size": 40, "capture_rules": 3}


def test_a_capture_that_has_changed_is_noticed(capture, tmp_path, capsys):
    config = train(data := shutil.copytree(capture, tmp_path / "data"), tmp_path, steps=2)
    write_capture(data, views=9, width=64, height=48)
    with pytest.raises(SystemExit, match="not placed as it was"):
        train(data, tmp_path / "later", "--load-dir", models(config), steps=3)
    eval_setup(config)
    assert "no longer line up" in capsys.readouterr().out


def test_cameras_stay_in_place_when_photos_are_deleted_after_a_run(capture, tmp_path):
    config = train(data := shutil.copytree(capture, tmp_path / "data"), tmp_path, steps=2)
    before = eval_setup(config)[1].datamanager.train_dataset.cameras.camera_to_worlds
    for path in sorted((data / "images").iterdir())[10:]:
        path.unlink()
    after = eval_setup(config)[1].datamanager.train_dataset.cameras.camera_to_worlds
    assert after.numpy() == pytest.approx(before[:8].numpy(), abs=1e-5)


def test_a_kill_in_the_midst_of_a_save_leaves_a_run_that_opens(capture, tmp_path):
    flags = train_flags(capture, tmp_path, *SMALL, "--seconds-per-save", 0, steps=100_000)
    process = subprocess.Popen(command("ns-train", "nht", *flags), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        deadline = time.monotonic() + 120
        saving = False
        while not saving and time.monotonic() < deadline and process.poll() is None:
            process.send_signal(signal.SIGCONT)
            time.sleep(0.003 if list(tmp_path.rglob("*.ckpt")) else 0.2)
            process.send_signal(signal.SIGSTOP)
            os.waitpid(process.pid, os.WUNTRACED)
            saving = bool(list(tmp_path.rglob("*.ckpt")) and list(tmp_path.rglob("*.partial")))
    finally:
        process.kill()
        process.wait()
    assert saving
    ComputePSNR(next(tmp_path.rglob("config.yml")), tmp_path / "scores.json").main()
    assert "psnr" in (tmp_path / "scores.json").read_text()


def test_a_full_disk_keeps_the_checkpoint_before(capture, tmp_path, monkeypatch):
    """A limit on the size of files stands in for the disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    write = checkpoints._save

    def cramped(contents, file):
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000 if contents["step"] > 4 else limits[0], limits[1]))
        try:
            write(contents, file)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    monkeypatch.setattr(checkpoints, "_save", cramped)
    with pytest.raises(SystemExit, match=r"step-000000008\.ckpt cannot be written: File too large"):
        train(capture, tmp_path, "--steps-per-save", 4)
    assert checkpoint(next(tmp_path.rglob("config.yml"))).step == 4 and not list(tmp_path.rglob("*.partial"))


def test_saves_come_by_the_clock(capture, tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    clock.monotonic = lambda: clock.now
    saved = []
    save = CheckpointSaver.save

    def recorded_save(saver, run, is_stopping):
        saved.append(clock.now)
        save(saver, run, is_stopping)

    def tick(*_):
        clock.now += 10

    monkeypatch.setattr("nht_nerfstudio.run.saving.time", clock)
    monkeypatch.setattr(CheckpointSaver, "save", recorded_save)
    before_step(monkeypatch, tick)
    train(capture, tmp_path, *CPU)
    assert saved == [50, 100, 120, 120]  # The last step is saved before the report, and nerfstudio asks again.


def poison_the_loss(monkeypatch, steps):
    trained_target = fit_module.Fit.trained_target
    factor = 1

    def choose_factor(fit, step, example):
        nonlocal factor
        factor = math.nan if step in steps else 1

    def poisoned(*given):
        target = trained_target(*given)
        return target._replace(colours=target.colours * factor)

    before_step(monkeypatch, choose_factor)
    monkeypatch.setattr(fit_module.Fit, "trained_target", poisoned)


def test_a_few_bad_steps_are_skipped(capture, tmp_path, monkeypatch, capsys):
    poison_the_loss(monkeypatch, range(3, 6))
    saved = checkpoint(train(capture, tmp_path))
    assert "3 steps were skipped" in capsys.readouterr().out
    assert all(tensor.isfinite().all() for tensor in (*saved.scene.primitives, *saved.state.values()))
    assert saved.scene.primitives.opacities.sigmoid().median() > 0.1


def test_many_bad_steps_stop_the_run_and_spare_the_checkpoint(capture, tmp_path, monkeypatch):
    poison_the_loss(monkeypatch, range(7, 100))
    with pytest.raises(SystemExit, match="not been finite for 23 steps in a row"):
        train(capture, tmp_path, "--steps-per-save", 3, steps=100)
    assert checkpoint(next(tmp_path.rglob("config.yml"))).step == 6


@pytest.mark.parametrize("method", ["nht-lite", "nht-paper", "nht-triangles"])
@pytest.mark.parametrize("mishap", ["nan", "all dead", "blind view"])
def test_mishaps_are_survived(capture, tmp_path, monkeypatch, method, mishap):
    def act(fit, step, example):
        primitives = fit.scene.primitives
        if step == 4 and mishap == "nan":
            primitives.means[::3] = math.nan
            primitives.features[1::7] = math.inf
            primitives.scales[2::9] = math.nan
        elif step == 4 and mishap == "all dead":
            primitives.opacities.fill_(-30)
        elif step % 3 == 0 and mishap == "blind view":
            pose = example.view.camera_to_world.clone()
            pose[:, 3] -= 1e4 * pose[:, 2]
            return example._replace(view=View(example.view.ray_grid, pose))

    before_step(monkeypatch, act)
    scene = load(train(capture, tmp_path, "--pipeline.model.decoder-width", 16, method=method, steps=20))
    assert all(tensor.isfinite().all() for tensor in (*scene.primitives, scene.decoder))
    assert (scene.primitives.opacities.sigmoid() > 0.05).float().mean() > 0.5
