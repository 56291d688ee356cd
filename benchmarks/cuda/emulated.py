"""Trains a small capture on the CPU and through the emulated CUDA kernels, and scores both."""

from pathlib import Path

from benchmarks.harness.processes import each
from benchmarks.harness.running import output_folder, report
from benchmarks.harness.subjects import subject
from benchmarks.harness.training import NO_VIEWER, Trained, Trial, ns_train, stored_report
from nht_nerfstudio.demo.capture import write_capture
from nht_nerfstudio.render.native import use_cuda_module
from tests import emulator


@subject
def emulated(steps: int = 300, primitives: int = 400) -> None:
    """The score of a small run through the emulated kernels, against the CPU's.

    The capture is the demo scene, in 17 photos of 64×48 pixels. A step takes a quarter of a photo.
    """
    data = output_folder() / "capture"
    write_capture(data, views=17, width=64, height=48)
    flags = "--max-num-iterations", steps, "--machine.device-type", "cpu"
    trial = Trial("cpu", data, flags, settings={"max_primitives": primitives, "pixel_strides": (2,)})
    cases = {"CPU": (trial, None), "CUDA, emulated": (trial._replace(name="emulated"), emulator.build())}
    reports = map(stored_report, each(_train, list(cases.values())))
    rows = [
        {"back end": name, "psnr": stored["psnr"], "ssim": stored["ssim"]}
        for name, stored in zip(cases, reports, strict=True)
    ]
    report("emulated", rows)


def _train(case: tuple[Trial, Path | None]) -> Trained:
    trial, module = case
    if module is None:
        return ns_train(trial, *NO_VIEWER)
    with use_cuda_module(emulator.load(module)):
        return ns_train(trial, *NO_VIEWER)
