"""How long a GPU would wait for its photos. The step is a stand-in that sleeps, and all else is the product's.

The capture is made up: its photos are links to a few JPEGs of 12 megapixels. The first pass over them is not timed.
"""

import json
import tempfile
import time
from contextlib import closing
from pathlib import Path
from unittest import mock

import numpy as np
from PIL import Image

from benchmarks.harness.running import next_turn, report
from benchmarks.harness.subjects import subject
from benchmarks.harness.training import Trial, started
from nht_nerfstudio.render.native import threads_to_kernels

WIDTH, HEIGHT = 4000, 3000
MAP_SIZE = 360, 480
STEP_SECONDS = 0.025
_DISTINCT_FILES = 4


def write_capture(folder: Path, photos: int, own_intrinsics: bool, map_channels: int) -> None:
    generator = np.random.default_rng(0)
    (folder / "maps").mkdir()
    frames = []
    for index in range(photos):
        photo, feature_map = folder / f"{index}.jpg", folder / "maps" / f"{index}.npy"
        if index < _DISTINCT_FILES:
            noise = generator.integers(256, size=(HEIGHT // 8, WIDTH // 8, 3), dtype=np.uint8)
            Image.fromarray(noise).resize((WIDTH, HEIGHT)).save(photo, quality=90)
            np.save(feature_map, generator.random((*MAP_SIZE, map_channels), np.float32).astype(np.float16))
        else:
            photo.hardlink_to(photo.with_stem(str(index % _DISTINCT_FILES)))
            feature_map.hardlink_to(feature_map.with_stem(str(index % _DISTINCT_FILES)))
        pose = np.eye(4)
        pose[:3, 3] = generator.normal(size=3)
        focal = 3000 + (index / 10 if own_intrinsics else 0)
        frames.append({"file_path": photo.name, "transform_matrix": pose.tolist(), "fl_x": focal, "fl_y": focal})
    names = [frame["file_path"] for frame in frames]
    camera = {"w": WIDTH, "h": HEIGHT, "cx": WIDTH / 2, "cy": HEIGHT / 2}
    splits = {"train_filenames": names, "val_filenames": names[:1], "test_filenames": names[:1]}
    (folder / "transforms.json").write_text(json.dumps({**camera, **splits, "frames": frames}))


@subject
def feeding(
    photos: int = 1000, cache_gigabytes: float = 2.0, own_intrinsics: bool = False, map_channels: int = 0
) -> None:
    """The share of its time that a GPU would wait for its photos."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_capture(folder, photos, own_intrinsics, map_channels)
        flags = ["--max-num-iterations", 2 * photos, "--pipeline.datamanager.cache-gigabytes", cache_gigabytes]
        flags += ["--pipeline.datamanager.feature-folder", folder / "maps", "--machine.device-type", "cpu"]
        settings = {"max_primitives": 100, "semantic_head": map_channels > 0}
        run = started(Trial("run", folder, flags, "nht-paper", settings))
        with closing(run), threads_to_kernels(), mock.patch.object(run.fit, "step", lambda *_: None):
            for _ in range(photos):
                run.step()
            next_turn()
            waiting = 0.0
            began, began_on_cpu = time.perf_counter(), time.process_time()
            for _ in range(photos):
                asked = time.perf_counter()
                run.step()
                waiting += time.perf_counter() - asked
                time.sleep(STEP_SECONDS)
            row = {
                "photos": photos,
                "in memory": run.capture.photos.in_memory,
                "share waiting": waiting / (time.perf_counter() - began),
                "processor ms a step": (time.process_time() - began_on_cpu) / photos * 1e3,
            }
    report("feeding", [row])
