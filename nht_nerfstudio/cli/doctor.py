"""`nht doctor`: what is installed, whether each back end computes the right thing, and how fast."""

import platform
import shutil
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path

import imageio_ffmpeg
import torch

from nht_nerfstudio.atomic import whole_file
from nht_nerfstudio.console import say
from nht_nerfstudio.decoder import engines, half
from nht_nerfstudio.decoder.network import run_native
from nht_nerfstudio.primitives import KINDS
from nht_nerfstudio.render import native
from nht_nerfstudio.render.devices import why_card_unavailable, why_cuda_unavailable
from nht_nerfstudio.render.selfcheck import Errors, check_rasteriser
from nht_nerfstudio.scene import frame
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.system_libraries import missing_libraries, missing_message
from nht_nerfstudio.training import timings
from nht_nerfstudio.training.checks import check_loss, check_update

# The CPU is timed on a picture whose sides are this share of the card's.
_CPU_SCALE = 0.125


class Report:
    """Prints each line as it comes, and keeps it."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.all_passed = True

    def add(self, line: str) -> None:
        say(line)
        self.lines.append(line)

    def row(self, name: str, value: str) -> None:
        self.add(f"{name:<40}{value}")

    def check(self, name: str, run: Callable[[], tuple[bool, str]]) -> None:
        """`run` returns whether the check passed, and what it found."""
        try:
            passed, finding = run()
        except Exception as error:  # A back end that raises is just what the report is for, so the others go on.
            passed, finding = False, str(error)
        self.row(name, f"{'ok' if passed else 'FAILED'}  {finding}")
        self.all_passed &= passed


def run_doctor(report_path: Path | None = None) -> bool:
    """Prints the report. With a path, it has timings too, and is also written there. Returns whether all is well."""
    report = Report()
    levels = [level for level in native.simd_levels() if level != "plain"]
    _describe_installation(report, fastest_level=levels[0])
    cpu = torch.device("cpu")
    cards = [] if why_cuda_unavailable() else [torch.device("cuda", i) for i in range(torch.cuda.device_count())]

    report.add("\nAgainst the reference:")
    for level in levels:
        with native.use_level(level):
            check_backend(report, level, cpu)
    for card in cards:
        check_backend(report, str(card), card)

    if report_path is not None:
        time_backend(report, levels[0], cpu, _CPU_SCALE)
        for card in cards:
            time_backend(report, str(card), card, scale=1.0)

    report.add("\nAll checks passed." if report.all_passed else "\nSome checks failed. Please report this output.")
    if report_path is not None:
        with whole_file(report_path) as file:
            file.write("".join(f"{line}\n" for line in report.lines).encode())
        say(f"Wrote {report_path}.")
    return report.all_passed


def check_backend(report: Report, name: str, device: torch.device) -> None:
    """Checks the rasteriser for each kind of primitive, the loss, the optimiser and the decoders, with a row each."""
    checks = {f"{kind.name}s": partial(check_rasteriser, device, kind) for kind in KINDS.values()}
    checks["loss"] = partial(check_loss, device)
    checks["optimiser"] = partial(check_update, device)
    for part, check in checks.items():
        report.check(f"{name} {part}", partial(_judge_kernel, check))
    for part, run in _decoders(device).items():
        report.check(f"{name} {part}", partial(_judge_decoder, run, device))
    if _is_card(device):
        report.check(f"{name} picture in one kernel", partial(_judge_frame, device))


def time_backend(report: Report, name: str, device: torch.device, scale: float) -> None:
    """Times the paper's recipe on a made-up scene, and the decoder on each engine."""
    width, height, primitives = timings.size_at(scale)
    report.add(f"\nOn {name}, with {primitives:,} Gaussians at {width}x{height}:")
    try:
        for stage, seconds in timings.time_stages(device, scale).items():
            report.row(stage, f"{seconds * 1e3:.2f} ms")
        for part, run in _decoders(device).items():
            seconds = engines.time_network(run, Appearance().network, device, pixels=width * height // 4)
            report.row(part, f"{seconds * 1e3:.2f} ms a megapixel, forward and backward")
    except Exception as error:
        report.row("timing", f"stopped: {error}")


def _is_card(device: torch.device) -> bool:
    return device.type == "cuda" or native.runs_cuda_kernels(torch.empty(0))


def _decoders(device: torch.device) -> dict[str, Callable]:
    """Returns the decoder's engines, under the names that the report gives them."""
    if not _is_card(device):
        return {"decoder": run_native}
    return {f"decoder on {engine.name}": engine.run for engine in engines.gpu_engines(Appearance().network)}


def _judge_kernel(check: Callable[[], Errors]) -> tuple[bool, str]:
    errors = check()
    return errors.passed, str(errors)


def _judge_decoder(run: Callable, device: torch.device) -> tuple[bool, str]:
    errors = engines.check_network(run, Appearance().network, device)
    return engines.network_passed(errors), str(errors)


def _judge_frame(device: torch.device) -> tuple[bool, str]:
    error = frame.fused_frame_error(Appearance(), device)
    return error < frame.TOLERANCE, f"largest difference {error:.1e} from two stages"


def _describe_installation(report: Report, fastest_level: str) -> None:
    for package in ("nht-nerfstudio", "nerfstudio", "torch"):
        report.row(package, version(package))
    report.row("Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}")
    report.row("SIMD level", f"{fastest_level}, on {native.thread_count()} threads")
    report.row("CUDA build", native.cuda_build() or "none")
    for index in range(torch.cuda.device_count()):
        report.row(f"Card {index}", _describe_card(index))
    why_unavailable = why_card_unavailable()
    report.row("CUDA", f"not usable: {why_unavailable}" if why_unavailable else "usable")
    report.row("tiny-cuda-nn", half.why_tcnn_unavailable() or "installed")
    report.row("ffmpeg", _describe_ffmpeg())
    missing = missing_libraries()
    report.row("System libraries", missing_message(missing) if missing else "found")


def _describe_card(index: int) -> str:
    try:
        card = torch.cuda.get_device_properties(index)
    except RuntimeError as error:
        return f"torch cannot start it: {error}"
    return f"{card.name}, sm_{card.major}{card.minor}, {card.total_memory / 1e9:.0f} GB"


def _describe_ffmpeg() -> str:
    try:
        return shutil.which("ffmpeg") or f"imageio-ffmpeg's, version {imageio_ffmpeg.get_ffmpeg_version()}"
    except RuntimeError:
        return "not found; videos need one on PATH"
