"""Registers, shared memory and occupancy of each CUDA kernel, from ptxas. It needs nvcc, but no GPU.

    python benchmarks/cuda_kernels.py

It fails if a kernel spills registers, or uses more shared memory than lets two blocks share the smallest card's 64 KB.
"""

import os
import re
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import tyro

CSRC = Path(__file__).parents[1] / "csrc"
MAX_SHARED = 32 * 1024
_THREADS, _REGISTERS = 256, 65_536
# The most threads and kilobytes of shared memory that one multiprocessor holds, from the CUDA programming guide.
_LIMITS = {75: (1024, 64), 80: (2048, 164), 86: (1536, 100), 90: (2048, 228), 100: (2048, 228), 120: (1536, 100)}
_ENTRY = re.compile(
    r"entry function '(?:void )?(?P<name>[^(]+)\(.*?' for 'sm_(?P<architecture>\d+)'.*?"
    r"(?P<stack>\d+) bytes stack frame, (?P<spills>\d+) bytes spill stores.*?"
    r"Used (?P<registers>\d+) registers(?:[^\n]*?(?P<shared>\d+) bytes smem)?",
    re.DOTALL,
)


class Kernel(NamedTuple):
    name: str
    architecture: int
    registers: int
    shared: int
    local: int
    """Bytes of a thread that do not fit its registers."""

    @property
    def occupancy(self) -> float:
        threads, kilobytes = _LIMITS[self.architecture]
        by_registers = _REGISTERS // (-(-self.registers // 8) * 8 * _THREADS)
        by_memory = kilobytes * 1024 // max(1, self.shared + 1024 * (self.architecture >= 80))
        return min(by_registers, by_memory, threads // _THREADS) * _THREADS / threads


def kernels_of(source: Path, architectures: tuple[int, ...]) -> list[Kernel]:
    """Compiled as cmake/cuda.cmake does."""
    nvcc = os.environ.get("CUDACXX") or shutil.which("nvcc") or "/usr/local/cuda/bin/nvcc"
    flags = ["-std=c++17", "-O3", "--use_fast_math", "-DNHT_TARGET=cuda", f"-I{CSRC}", "-Xptxas", "-v"]
    flags += [f"-arch=compute_{min(architectures)}", "-code=" + ",".join(f"sm_{number}" for number in architectures)]
    with tempfile.TemporaryDirectory() as folder:
        result = subprocess.run([nvcc, *flags, "-c", source, "-o", f"{folder}/out.o"], capture_output=True, text=True)
    if result.returncode or "warning" in result.stderr:
        raise SystemExit(result.stderr)
    report = subprocess.check_output(["c++filt"], input=result.stderr, text=True).replace("nht::cuda::", "")
    numbers = ("architecture", "registers", "shared", "stack", "spills")
    found = [(match["name"], *(int(match[key] or 0) for key in numbers)) for match in _ENTRY.finditer(report)]
    if len(found) != report.count("entry function"):
        raise SystemExit(f"ptxas's report is in a form that this script does not know:\n{report}")
    return [Kernel(*entry[:4], local=sum(entry[4:])) for entry in found]


def main(architectures: tuple[int, ...] = tuple(_LIMITS), shown: int = 86) -> None:
    """Checks all the architectures, and prints a table for one."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        reports = pool.map(lambda source: kernels_of(source, architectures), sorted(CSRC.rglob("*.cu")))
        kernels = [kernel for report in reports for kernel in report]
    print(f"| Kernel on sm_{shown} | Registers | Shared memory | Occupancy |\n|---|---|---|---|")
    for kernel in sorted(kernel for kernel in kernels if kernel.architecture == shown):
        print(f"| {kernel.name} | {kernel.registers} | {kernel.shared / 1024:.1f} KB | {kernel.occupancy:.0%} |")
    faults = [kernel for kernel in kernels if kernel.local or kernel.shared > MAX_SHARED]
    if faults or not kernels:
        raise SystemExit("Spills, or too much shared memory:\n" + "\n".join(map(str, faults)))
    print(
        f"\nNone of {len(kernels)} builds spills. The most registers are {max(kernel.registers for kernel in kernels)}."
    )


if __name__ == "__main__":
    tyro.cli(main)
