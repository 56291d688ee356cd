"""Two processes on loopback."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from nht_nerfstudio.run.budget import CaptureSize
from nht_nerfstudio.run.settings import Request, resolve
from tests.runs import SMALL, checkpoint, command, train, train_flags
from tests.training import two_ranks

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}


def start(arguments, **environment):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(
        arguments, env=os.environ | LOOPBACK | environment, cwd=Path(__file__).parents[2], **streams
    )


def finish(processes):
    try:
        return [(process.communicate(timeout=120)[0], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    script = [sys.executable, "-m", two_ranks.__name__]
    endings = finish([start([*script, rank, folder / "store", folder]) for rank in "01"])
    assert all((folder / f"{rank}.pt").exists() for rank in "01"), endings
    return [torch.load(folder / f"{rank}.pt") for rank in "01"], endings


@pytest.mark.parametrize("recipe", two_ranks.RECIPES)
def test_ranks_stay_identical_and_match_one_process_with_both_views(pair, recipe):
    first, second = (weights[recipe] for weights in pair[0])
    assert len(first[0]) > 80 and all(map(torch.equal, first, second))
    # The gradients travel rounded, so the runs are close, and far closer than a run that misses a view.
    for ours, both, one in zip(first, two_ranks.run(recipe, [0, 1]), two_ranks.run(recipe, [0]), strict=True):
        assert (ours - both).abs().mean() < 0.02 * (ours - one).abs().mean()


def test_ranks_agree_on_the_corrections_of_photos_that_only_one_of_them_saw(pair):
    first, second = (results["corrected"] for results in pair[0])
    assert all(map(torch.equal, first, second)) and all(table.any(1).all() for table in first)
    assert first[0][:, 0].exp().tolist() == pytest.approx(torch.linspace(0.8, 1.2, 6).tolist(), abs=0.03)


@pytest.mark.parametrize("share", two_ranks.SEEN_SHARES)
def test_only_the_seen_rows_travel_and_in_half_the_bytes(pair, share):
    first, second = (results[share] for results in pair[0])
    exact = two_ranks.gradients(0, share) + two_ranks.gradients(1, share)
    assert torch.equal(first["sum"], second["sum"])
    torch.testing.assert_close(first["sum"], exact, atol=0, rtol=2**-7)
    assert first["bytes"] == (share if share < 0.7 else 1) * exact.nbytes / 2


def test_ranks_divide_the_steps_and_scale_the_rates_that_were_left_open():
    def resolved(method, count):
        schedule = resolve(Request(method, ranks=count, chosen={"quats_lr": 0.001}), CaptureSize(50, 200_000)).schedule
        return schedule.steps, schedule.recipe

    for method in ("nht-paper", "nht-lite"):
        (steps, one), (divided, four) = resolved(method, 1), resolved(method, 4)
        assert divided == steps / 4 and four.max_primitives == one.max_primitives
        assert (four.means_lr, four.decoder_lr, four.quats_lr) == (2 * one.means_lr, 2 * one.decoder_lr, 0.001)
        assert four.adam_betas == tuple(beta**4 for beta in one.adam_betas)


def test_a_rank_that_dies_ends_the_other_with_an_error(pair):
    (printed, status), (_, other) = pair[1]
    assert (status, other) == (1, 9) and "Error: Rank 0 has lost touch" in printed and "Traceback" not in printed


def test_only_the_first_rank_writes_and_a_signal_to_the_other_stops_both(capture, tmp_path):
    """The environment is torchrun's. Its own rendezvous would listen on every interface, so a file stands in."""
    flags = *SMALL, "--machine.device-type", "cpu", "--machine.dist-url", f"file://{tmp_path}/store"
    flags += "--seconds-per-save", 0.2
    processes = [
        start(
            command("ns-train", "nht", *train_flags(capture, tmp_path / rank, *flags, steps=100_000)),
            RANK=rank,
            LOCAL_RANK=rank,
            WORLD_SIZE="2",
            LOCAL_WORLD_SIZE="2",
        )
        for rank in "01"
    ]
    deadline = time.monotonic() + 120
    while not list(tmp_path.rglob("*.ckpt")) and time.monotonic() < deadline and processes[0].poll() is None:
        time.sleep(0.1)
    processes[1].send_signal(signal.SIGTERM)
    (printed, status), (_, other) = finish(processes)
    assert status == other == 128 + signal.SIGTERM and "Training in 2 processes" in printed, printed
    assert f"Stopped after {checkpoint(next(tmp_path.rglob('config.yml'))).step + 1:,} of" in printed
    assert "one process with all the cores may be faster" in printed
    assert not (tmp_path / "1").exists()


def test_several_devices_without_a_gpu_point_to_torchrun(capture, tmp_path):
    with pytest.raises(SystemExit, match="torchrun --nproc-per-node"):
        train(capture, tmp_path, "--machine.device-type", "cpu", "--machine.num-devices", 2)
