"""The time of a step late in a run: by stage, and under other conditions."""

import statistics
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any
from unittest import mock

import torch

from benchmarks.harness import older
from benchmarks.harness.captures import open_capture
from benchmarks.harness.machine import matmul_rate
from benchmarks.harness.results import Row
from benchmarks.harness.running import next_turn, report
from benchmarks.harness.subjects import subject
from benchmarks.harness.timing import median_seconds
from benchmarks.harness.training import Trial, started
from nht_nerfstudio import _native, load
from nht_nerfstudio.formats.checkpoint import read_checkpoint
from nht_nerfstudio.formats.run import checkpoint_of_run
from nht_nerfstudio.render import native
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.training.example import Subgrid

if TYPE_CHECKING:
    from nht_nerfstudio.run.run import Run

# The conditions take many short turns, so that a change in the machine's speed hits all of them alike.
_STEPS = 11

_CORES = 16
_PHOTO_STRIDE = 4


@subject
def step(data: Path, config: Path, /, rounds: int = 16) -> None:
    """A trained run's step and frame: by stage, on one thread, beside a busy core and with older SIMD."""
    checkpoint = checkpoint_of_run(config)
    steps = read_checkpoint(checkpoint, torch.device("cpu")).schedule.steps
    first = steps * 4 // 5
    capture = open_capture(data)
    cameras = [camera for camera, _ in capture.eval_dataloader]
    scene = load(config, device="cpu")

    # Only a run with a step left can be resumed. It then goes back to a late step, and densifies no more.
    flags = "--load-checkpoint", checkpoint, "--max-num-iterations", steps + 1, "--machine.device-type", "cpu"
    run = started(Trial("resumed", data, flags, settings={"refine_start": 0.0, "refine_stop": 0.0}))

    def step_seconds(turn: int) -> float:
        run.steps_taken = first + turn * _STEPS
        with native.threads_to_kernels():
            began = time.perf_counter()
            for _ in range(_STEPS):
                run.step()
            return (time.perf_counter() - began) / _STEPS

    conditions: dict[str, Callable[[], AbstractContextManager[Any]]] = {
        "all threads": nullcontext,
        "one thread": _one_thread,
        "another process busy": _busy_core,
        **{
            level: lambda level=level: native.use_level(level) for level in native.simd_levels()[1:] if level != "plain"
        },
    }
    times: dict[str, list[float]] = {name: [] for name in conditions}
    frame_seconds = []
    matmul_speedups = []
    serial_seconds = []
    serial_shares = []
    stage_seconds = Counter[str]()
    step_seconds(0)  # The first turn only warms up.
    for turn in range(rounds):
        all_frames = median_seconds(lambda: [scene.render(camera) for camera in cameras], repeats=1)
        frame_seconds.append(all_frames / len(cameras))
        for name, condition in conditions.items():
            next_turn()
            with condition():
                times[name].append(step_seconds(turn))
        parallel_before = _native.parallel_seconds()
        whole_step = step_seconds(turn)
        serial_seconds.append(whole_step - (_native.parallel_seconds() - parallel_before) / _STEPS)
        serial_shares.append(serial_seconds[-1] / whole_step)
        with _timing_kernels() as kernels:
            stage_seconds["Python and torch"] += step_seconds(turn) * _STEPS - kernels.total()
        stage_seconds.update(kernels)
        rate = matmul_rate()
        with _one_thread():
            matmul_speedups.append(rate / matmul_rate())
    run.close()

    usual = times["all threads"]
    rows: list[Row] = []
    for name, seconds in times.items():
        ratio = statistics.median(one / other for one, other in zip(seconds, usual, strict=True))
        rows.append({"what": f"step, {name}", "ms": statistics.median(seconds) * 1000, "ratio": ratio})
    rows.append({"what": "matrix product, one thread", "ratio": statistics.median(matmul_speedups)})
    size = f"{int(cameras[0].width)}×{int(cameras[0].height)}"
    rows.append({"what": f"frame of {size}", "ms": statistics.median(frame_seconds) * 1000})
    serial = statistics.median(serial_seconds)
    alone = statistics.median(times["one thread"])
    rows.append({"what": "serial part of a step", "ms": serial * 1000, "ratio": statistics.median(serial_shares)})
    predicted = serial + (alone - serial) / _CORES
    rows.append({"what": f"step, predicted for {_CORES} cores", "ms": predicted * 1000})
    report("step", rows)

    per_step = {name: seconds / _STEPS / rounds for name, seconds in stage_seconds.items()}
    whole = sum(per_step.values())
    rows = [{"stage": name, "ms": seconds * 1000, "share": seconds / whole} for name, seconds in per_step.items()]
    report("step-stages", rows)
    report("step-hits", [_count_hits(run, first)])


def _count_hits(run: "Run", step: int) -> Row:
    """Blends every nth photo at the pixels that a step takes."""
    scene = run.fit.scene
    # The blend keeps its hits only if something needs a gradient.
    leaves = older.changed(scene.primitives, features=scene.primitives.features.detach().requires_grad_())
    photos = run.capture.photos
    subgrid = Subgrid(run.fit.schedule.pixel_stride(step), 0, 0)
    views = [photos.example(index).at(subgrid).view for index in range(0, len(photos), _PHOTO_STRIDE)]
    with _keeping_hits() as hit_lists:
        pixels = sum(rasterize(leaves, view, scene.appearance.blend_options).accumulation.numel() for view in views)
    hits_by_pair = [count for lists in hit_lists for count in lists.hits_by_pair()]
    return {"hits a pixel": sum(hits_by_pair) / pixels, "hits of a primitive in a tile": statistics.mean(hits_by_pair)}


@contextmanager
def _one_thread() -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


@contextmanager
def _busy_core() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "for _ in range(10**10): pass"]) as process:
        try:
            yield
        finally:
            process.kill()


@contextmanager
def _keeping_hits() -> Iterator[list[_native.HitLists]]:
    kept: list[_native.HitLists] = []

    def hit_lists() -> _native.HitLists:
        kept.append(_native.HitLists())
        return kept[-1]

    with mock.patch.object(native, "hit_lists", hit_lists):
        yield kept


@contextmanager
def _timing_kernels() -> Iterator[Counter[str]]:
    """Counts the seconds that are spent in each method of the native engine."""
    seconds, engine_type = Counter[str](), _native.Cpu

    class Timed:
        def __init__(self, *arguments: Any) -> None:
            self._engine = engine_type(*arguments)

        def __getattr__(self, name: str) -> Any:
            def timed(*arguments: Any) -> Any:
                began = time.perf_counter()
                result = found(*arguments)
                seconds[name] += time.perf_counter() - began
                return result

            return timed if callable(found := getattr(self._engine, name)) else found

    with mock.patch.object(_native, "Cpu", Timed):
        yield seconds
