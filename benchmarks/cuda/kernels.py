"""Registers, shared memory and occupancy of each CUDA kernel in the built modules. It needs no GPU.

It fails if a kernel spills registers, if it uses more static shared memory than lets two blocks share the smallest
card's 64 KB, or if one that should run on tensor cores has none of their instructions.
"""

import math
from pathlib import Path
from typing import NamedTuple

from benchmarks.cuda.machine_code import Kernel, count_of, installed_modules, instructions_of, kernels_in
from benchmarks.harness.results import Row
from benchmarks.harness.running import report
from benchmarks.harness.subjects import subject
from nht_nerfstudio.console import say

MAX_SHARED = 32 * 1024
ON_TENSOR_CORES = (
    "decode_kernel",
    "decode_backward_kernel<64>",
    "decode_backward_kernel<128>",
    "blend_kernel<Gaussian, SinCos, 12>",
    "blend_backward_kernel<Gaussian, SinCos, 12>",
)
_REGISTERS_PER_MULTIPROCESSOR = 65_536
_REGISTER_GRANULE = 8  # A thread gets its registers in multiples of this.


class Limits(NamedTuple):
    """The most that one multiprocessor holds, according to the CUDA programming guide."""

    threads: int
    shared_kilobytes: int


_LIMITS = {
    75: Limits(threads=1024, shared_kilobytes=64),
    80: Limits(threads=2048, shared_kilobytes=164),
    86: Limits(threads=1536, shared_kilobytes=100),
    90: Limits(threads=2048, shared_kilobytes=228),
    100: Limits(threads=2048, shared_kilobytes=228),
    120: Limits(threads=1536, shared_kilobytes=100),
}


def occupancy(kernel: Kernel) -> float:
    limits = _LIMITS[kernel.architecture]
    threads = 128 if kernel.name == "decode_backward_kernel<64>" else 256
    registers = math.ceil(kernel.registers / _REGISTER_GRANULE) * _REGISTER_GRANULE
    # From sm_80 on, the system reserves a kilobyte of shared memory for each block.
    reserved = 1024 if kernel.architecture >= 80 else 0
    blocks = min(
        _REGISTERS_PER_MULTIPROCESSOR // (registers * threads),
        limits.shared_kilobytes * 1024 // max(1, kernel.shared + reserved),
        limits.threads // threads,
    )
    return blocks * threads / limits.threads


@subject
def kernels(
    modules: tuple[Path, ...] = (), /, architectures: tuple[int, ...] = tuple(_LIMITS), shown: int = 86
) -> None:
    """Each kernel's registers, shared memory and occupancy. It fails if one spills.

    Args:
        modules: The built modules. The default is the installed ones.
        architectures: Those that the modules must be built for.
        shown: The architecture of the table.
    """
    built = [kernel for module in modules or installed_modules() for kernel in kernels_in(module)]
    by_name = {(kernel.name, kernel.architecture): kernel for kernel in built}
    if missing := set(architectures) - {kernel.architecture for kernel in built}:
        raise SystemExit(f"The modules are not built for {sorted(missing)}. Name those they have in --architectures.")
    report(f"kernels-sm_{shown}", [_row(kernel) for kernel in sorted(built) if kernel.architecture == shown])

    faults = [f"{kernel.name} spills on sm_{kernel.architecture}" for kernel in built if kernel.local > 0]
    faults += [f"{kernel.name} has too much shared memory" for kernel in built if kernel.shared > MAX_SHARED]
    for name in ON_TENSOR_CORES:
        counts = [count_of(instructions_of(by_name[name, architecture]), "HMMA") for architecture in architectures]
        say(f"{name} has {min(counts)} to {max(counts)} tensor-core instructions.")
        if min(counts) == 0:
            faults.append(f"{name} does not use tensor cores")
    if faults:
        raise SystemExit("\n".join(faults))
    say(f"None of {len(built)} builds spills.")


def _row(kernel: Kernel) -> Row:
    return {
        "kernel": kernel.name,
        "registers": kernel.registers,
        "static shared KB": kernel.shared / 1024,
        "occupancy": occupancy(kernel),
    }
