"""What a scene loses in a smaller file, and with fewer primitives.

Quality is the mean PSNR over the held-out photos, over white where they have alpha, of the steady scene.
Where the photos' exposure varies, only the PSNR with colours matched shows what is lost.
"""

import base64
import gzip
import json
import re
import statistics
import time
from dataclasses import replace
from pathlib import Path

import torch

from benchmarks.harness.captures import open_capture
from benchmarks.harness.results import Row
from benchmarks.harness.running import output_folder, report
from benchmarks.harness.subjects import subject
from benchmarks.harness.training import NO_LPIPS, Trial, train
from benchmarks.sharing.timed_export import timed_export
from nht_nerfstudio import Scene, load
from nht_nerfstudio.formats.chunks import CHUNK_SIZE, decode_chunk
from nht_nerfstudio.formats.columns import primitives_from
from nht_nerfstudio.formats.quantised import Quantised
from nht_nerfstudio.reduction.fewer import with_fewer
from nht_nerfstudio.reduction.teacher import Teacher
from nht_nerfstudio.render.native import threads_to_kernels
from nht_nerfstudio.training.photometric import colour_matched, compare


@subject
def sizes(data: Path, source: Path, /, size: str | None = None) -> None:
    """The size and quality of a scene of that capture with --compress, as a page, and as a .nht file of some --size."""
    scene = load(source, device="cpu")
    score = _Scorer(data)
    rows: list[Row] = [{"export": "none", "primitives": len(scene), **score(scene)}]
    exports = {"--compress": ("a.nht", {"compress": True}), "page": ("a.html", {})}
    for label, (name, options) in (exports | ({f"--size {size}": ("b.nht", {"size": size})} if size else {})).items():
        path = output_folder() / name
        cost = timed_export(scene, path, **options)
        copy, scene_bytes = (
            _in_page(path, scene) if path.suffix == ".html" else (load(path, device="cpu"), cost["bytes"])
        )
        row = {
            "export": label,
            "primitives": len(copy),
            **score(copy),
            "bytes a primitive": scene_bytes / len(copy),
        }
        rows.append(row | cost)
    report(f"sizes-{data.name}", rows)


@subject
def fewer(data: Path, source: Path, /, share: float = 0.25) -> None:
    """A scene of that capture reduced to a share of its primitives, against a run that is trained with as many."""
    scene = load(source, device="cpu")
    count = round(share * len(scene))
    run = train(Trial(data.name, data, ("--pipeline.model.max-primitives", count, *NO_LPIPS)))
    began = time.perf_counter()
    with threads_to_kernels():
        reduced = with_fewer(Teacher(scene), scene, count)
    seconds = time.perf_counter() - began
    score = _Scorer(data)
    rows = [
        {"scene": "whole", "primitives": len(scene), **score(scene)},
        {"scene": "trained", "primitives": count, **score(load(run.config)), "seconds": run.cost["seconds"]},
        {"scene": "reduced", "primitives": count, **score(reduced), "seconds": seconds},
    ]
    report(f"fewer-{data.name}", rows)


class _Scorer:
    def __init__(self, data: Path) -> None:
        self._photos = [(camera, batch["image"].cpu()) for camera, batch in open_capture(data).eval_dataloader]

    def __call__(self, scene: Scene) -> Row:
        pairs = [
            (scene.render(camera)["rgb"].permute(2, 0, 1), photo.permute(2, 0, 1)) for camera, photo in self._photos
        ]
        return {
            "psnr": statistics.fmean(float(compare(*pair).psnr) for pair in pairs),
            "matched psnr": statistics.fmean(float(compare(colour_matched(*pair), pair[1]).psnr) for pair in pairs),
        }


def _in_page(path: Path, scene: Scene) -> tuple[Scene, int]:
    """Reads the primitives of a page that has the scene's own decoder. Also returns the bytes of all its parts."""
    texts = re.findall(r'<script class="part"[^>]*>([^<]*)<', path.read_text())
    level = json.loads(gzip.decompress(base64.b64decode(texts[0])))["levels"][-1]
    like = Quantised(
        scene.appearance, torch.empty(0), torch.empty(0), *map(torch.tensor, (level["units"], level["origins"]))
    )
    counts = [min(CHUNK_SIZE, level["count"] - first) for first in range(0, level["count"], CHUNK_SIZE)]
    chunks = zip(texts[-len(counts) :], counts, strict=True)
    columns = torch.cat([decode_chunk(base64.b64decode(text), count, like).columns for text, count in chunks])
    return replace(scene, primitives=primitives_from(columns, scene.appearance)), sum(map(len, texts))
