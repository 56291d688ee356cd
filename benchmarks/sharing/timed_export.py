"""The cost of an export, for the benchmarks of sharing and of meshes."""

import time
from pathlib import Path
from typing import Any

from benchmarks.harness.results import Row
from benchmarks.harness.running import next_turn
from nht_nerfstudio import Scene, export


def timed_export(scene: Scene, path: Path, **options: Any) -> Row:
    """Exports the scene, and returns the file's size and the time taken."""
    next_turn()
    began = time.perf_counter()
    began_cpu = time.process_time()
    export(scene, path, **options)
    seconds = time.perf_counter() - began
    cpu_seconds = time.process_time() - began_cpu
    return {"bytes": path.stat().st_size, "seconds": seconds, "cpu_seconds": cpu_seconds}
