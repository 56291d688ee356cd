"""What a result says about the machine that it was measured on."""

import os
import platform
import re
import statistics
import time
from pathlib import Path
from typing import Any


def describe() -> dict[str, Any]:
    import torch

    from nht_nerfstudio.render.native import simd_levels

    return {
        "processor": _processor(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "simd": simd_levels()[0],
        "gpu": torch.cuda.get_device_name() if torch.cuda.is_available() else None,
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "torch": torch.__version__,
    }


def matmul_rate() -> float:
    """Measures torch's float32 GFLOP/s on matrices of side 2048. It tells how fast a shared machine is just now."""
    import torch

    square = torch.randn(2048, 2048)
    times = []
    for _ in range(9):
        began = time.perf_counter()
        torch.mm(square, square)
        times.append(time.perf_counter() - began)
    return 2 * len(square) ** 3 / statistics.median(times) / 1e9


def _processor() -> str:
    table = Path("/proc/cpuinfo")
    model = re.search(r"^model name\s*: (.*)$", table.read_text(), re.MULTILINE) if table.exists() else None
    return model[1] if model else platform.processor() or platform.machine()
