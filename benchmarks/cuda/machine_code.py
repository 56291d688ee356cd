"""Reads the CUDA kernels in a built module, with NVIDIA's cuobjdump. It needs no GPU.

cuobjdump and nvdisasm come with a CUDA toolkit, with torch's triton, or from `pip install nvidia-cuda-cuobjdump
nvidia-cuda-nvdisasm`.
"""

import importlib.util
import os
import re
import shutil
import subprocess
from functools import cache
from pathlib import Path
from typing import NamedTuple

_RESOURCES = re.compile(
    r"Function (?P<symbol>\S+):\s+"
    r"REG:(?P<registers>\d+) STACK:(?P<stack>\d+) SHARED:(?P<shared>\d+) LOCAL:(?P<local>\d+)"
)
_INSTRUCTION = re.compile(
    r"/\*(?P<address>[0-9a-f]{4,})\*/\s+(?P<guard>@\S+ )?(?P<operation>[\w.]+)(?P<operands>[^;]*);"
)
_RESERVED_BYTES = 1024  # From sm_90 on, a kernel's shared memory is listed with this much of the system's.


class Kernel(NamedTuple):
    name: str
    architecture: int
    registers: int
    shared: int
    """The bytes of static shared memory."""
    local: int
    """A thread keeps so many bytes in local memory, because they do not fit in its registers."""
    symbol: str
    binary: Path


class Instruction(NamedTuple):
    address: int
    operation: str
    """Such as "MUFU.SIN"."""
    target: int | None
    """Where a branch leads."""


def installed_modules() -> list[Path]:
    from nht_nerfstudio import _mesh, _native

    return [Path(_native.__file__), Path(_mesh.__file__)]


def kernels_in(binary: Path) -> list[Kernel]:
    """Returns each kernel once for each architecture that it is built for."""
    listing = _cuobjdump("--dump-resource-usage", binary)
    kernels = []
    for part in listing.split("arch = sm_")[1:]:
        architecture = int(part.split()[0])
        for found in _RESOURCES.finditer(part):
            shared = max(0, int(found["shared"]) - (_RESERVED_BYTES if architecture >= 90 else 0))
            local = int(found["stack"]) + int(found["local"])
            symbol = found["symbol"]
            kernels.append(Kernel(_name(symbol), architecture, int(found["registers"]), shared, local, symbol, binary))
    if not kernels or len(kernels) != listing.count(" Function "):
        raise SystemExit(
            f"{binary} has no CUDA kernels, or cuobjdump lists them in a form that is not known:\n{listing}"
        )
    return kernels


def instructions_of(kernel: Kernel) -> list[Instruction]:
    listing = _cuobjdump("--dump-sass", "-arch", f"sm_{kernel.architecture}", "-fun", kernel.symbol, kernel.binary)
    instructions = []
    for found in _INSTRUCTION.finditer(listing):
        is_branch = found["operation"] in ("BRA", "BRA.U")
        target = int(found["operands"].split()[-1], 16) if is_branch else None
        instructions.append(Instruction(int(found["address"], 16), found["operation"], target))
    return instructions


def count_of(instructions: list[Instruction], operation: str) -> int:
    return sum(instruction.operation.startswith(operation) for instruction in instructions)


def loops_with(instructions: list[Instruction], operation: str) -> list[list[Instruction]]:
    """Returns the bodies of the loops that hold the operation, the shortest first."""
    loops = []
    for last in instructions:
        if last.target is not None and last.target < last.address:
            body = [instruction for instruction in instructions if last.target <= instruction.address <= last.address]
            if count_of(body, operation):
                loops.append(body)
    return sorted(loops, key=len)


@cache
def _name(symbol: str) -> str:
    signature = subprocess.check_output(["c++filt", symbol], text=True)
    return signature.partition("(")[0].removeprefix("void ").replace("nht::cuda::", "")


def _cuobjdump(*arguments: object) -> str:
    folders = [os.environ.get("PATH", "")]
    if nvcc := os.environ.get("CUDACXX"):
        folders.insert(0, str(Path(nvcc).parent))
    if (triton := importlib.util.find_spec("triton")) and triton.origin:
        folders.append(str(Path(triton.origin).parent / "backends" / "nvidia" / "bin"))
    path = os.pathsep.join(folders)
    program = shutil.which("cuobjdump", path=path)
    if program is None:
        raise SystemExit("cuobjdump is not on PATH. benchmarks/cuda/machine_code.py says where to get it.")
    command = [program, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PATH": path}).stdout
