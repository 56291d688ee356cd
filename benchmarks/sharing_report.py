"""Where the figures of exports go: a JSON file, and rows for the table in docs/sharing.md."""

import json
import platform
import time
from pathlib import Path
from typing import Any

import torch

from nht_nerfstudio import Scene, export

_COLUMNS = ("Scene", "Export", "Count", "Size", "Quality", "Time")


def timed_export(scene: Scene, path: Path, **options: Any) -> dict[str, float]:
    wall, processor = time.perf_counter(), time.process_time()
    export(scene, path, **options)
    seconds = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - processor}
    return {"bytes": path.stat().st_size, **seconds}


def report(path: Path, scene: Scene, figures: dict[str, Any], rows: list[tuple[str, ...]]) -> None:
    machine = {
        "architecture": platform.machine(),
        "device": scene.decoder.device.type,
        "threads": torch.get_num_threads(),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"machine": machine, **figures}, indent=2) + "\n")
    print(f"\n| {' | '.join(_COLUMNS)} |\n{'|---' * len(_COLUMNS)}|")
    print(*(f"| {' | '.join(row)} |" for row in rows), f"\nWrote {path}", sep="\n")
