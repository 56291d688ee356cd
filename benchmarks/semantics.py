"""The semantic head: its quality on the demo scene and on a real capture, and what it costs.

python -m benchmarks.semantics FOX

No pretrained LSeg is at hand. The demo's maps give each object a random code of 512 channels. The capture's are those
of semantics_maps.py, and its queries are points picked in the first held-out photo's map.
"""

import json
import os
import shutil
import statistics
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import torch
import tyro
from torch import Tensor
from torch.nn import functional

from benchmarks.measure import Row, median_seconds, ns_eval, ns_train, report
from benchmarks.semantics_maps import NETWORKS, write_maps
from benchmarks.trial import open_capture
from nht_nerfstudio import load
from nht_nerfstudio.demo.capture import ground_truth, orbit, write_capture
from nht_nerfstudio.demo.world import OBJECT_NAMES
from nht_nerfstudio.plugin.presets import LITE
from nht_nerfstudio.render.cameras import view_from_camera
from nht_nerfstudio.scene.scene import Scene, draw
from nht_nerfstudio.semantics.query import Painter, Query, make_query, select

CPU, THRESHOLD = torch.device("cpu"), 0.5
CODES = functional.normalize(torch.randn(len(OBJECT_NAMES), 512, generator=torch.Generator().manual_seed(0)))

Truth = Callable[[int, Query], Tensor]
"""From the number of a held-out photo and a query to [h, w], true where it should match."""


def main(data: Path, /, steps: int = 1500, output_dir: Path = Path("outputs/benchmarks")) -> None:
    with tempfile.TemporaryDirectory() as temporary:
        demo, maps = Path(temporary, "demo"), Path(temporary, "maps")
        _demo_with_codes(demo)
        ids = [torch.from_numpy(ground_truth(view)[0]) for view in orbit()[::8]]
        codes = [CODES[number] for number in torch.stack(ids).unique().tolist()]
        flags = "--max-num-iterations", steps, "--pipeline.model.lpips", False
        rows = [
            _row(
                demo, demo / "features", output_dir, flags, codes, lambda i, q: ids[i] == (CODES @ q.direction).argmax()
            )
        ]

        for name in NETWORKS:
            held_out = write_maps(data, maps / name, name)
            points = [held_out[0][int(y * len(held_out[0])), int(x * held_out[0].shape[1])] for y, x in _PICKS]

            def of_map(index: int, query: Query, held_out: list[Tensor] = held_out) -> Tensor:
                return held_out[index] @ query.direction > query.low + THRESHOLD * (query.high - query.low)

            rows.append(_row(data, maps / name, output_dir, flags, points, of_map) | {"maps": name})
            rows[-1]["cosine of the best linear head"] = _ceiling(held_out)
        rows.append({"capture": "300 maps of 512×360×480", "peak GB": _memory(Path(temporary, "many"))})
    report("semantics", rows)


_PICKS = (0.5, 0.5), (0.15, 0.2), (0.15, 0.8), (0.85, 0.2), (0.85, 0.8)


def _row(data: Path, maps: Path, output: Path, flags: tuple, directions: list[Tensor], truth: Truth) -> Row:
    plain, plain_psnr, plain_cost = _colour_run(data, output, flags)
    config, cost = ns_train("nht-lseg", data, output, data.name, *flags, "--pipeline.datamanager.feature-folder", maps)
    scores, scene, capture = ns_eval(config), load(config), open_capture(data)
    views = [view_from_camera(camera, CPU) for camera, _ in capture.eval_dataloader]
    queries, overlaps = [make_query(scene, direction) for direction in directions], []
    for query in queries:
        painter, counts = Painter.of(scene.head, query), torch.zeros(2)
        for index, view in enumerate(views):
            wanted = truth(index, query)
            found = _resized(painter.draw(scene, view)["relevancy"][..., 0], wanted.shape) > THRESHOLD
            counts += torch.stack([(found & wanted).sum(), (found | wanted).sum()])
        overlaps.append(float(counts[0] / counts[1]))

    doomed = queries[-2] if data.name == "demo" else queries[0]  # The glossy ball, or the middle of the photo.
    rest, errors = scene.delete(select(scene, doomed, THRESHOLD)), torch.zeros(2)
    for index, (view, (_, batch)) in enumerate(zip(views, capture.eval_dataloader, strict=True)):
        others = _resized(truth(index, doomed).float(), batch["image"].shape[:2]) == 0
        errors += torch.stack(
            [(draw(one, view)["rgb"] - batch["image"])[others].square().sum() for one in (scene, rest)]
        )

    colour_scene = load(plain)
    return {
        "capture": data.name,
        **{name: scores[name] for name in ("feature_cosine", "feature_psnr", "psnr")},
        "psnr of nht": plain_psnr,
        "mean IoU": statistics.mean(overlaps),
        "dB lost beside a deletion": float(10 * (errors[1] / errors[0]).log10()),
        "step, against nht": cost["seconds"] / plain_cost["seconds"],
        "query frame, against its colour frame": _frame_ratio(painter, scene, scene, views),
        "query frame, against nht's": _frame_ratio(painter, scene, colour_scene, views),
        "peak GB": cost["peak GB"],
    }


def _ceiling(maps: list[Tensor]) -> float:
    """The mean cosine of the maps' pixels with the least-squares subspace of the head's rank, fitted to themselves."""
    pixels = torch.cat([one.flatten(0, 1) for one in maps])
    axes = torch.linalg.eigh(pixels.T @ pixels).eigenvectors[:, -(LITE.settings["decoder_width"] + 1) :]
    return float((pixels @ axes).norm(dim=1).mean())


@cache
def _colour_run(data: Path, output: Path, flags: tuple) -> tuple[Path, float, Row]:
    config, cost = ns_train("nht", data, output, f"{data.name}-colour", *flags)
    return config, ns_eval(config)["psnr"], cost


def _frame_ratio(painter: Painter, scene: Scene, other: Scene, views: list) -> float:
    return statistics.median(
        median_seconds(lambda view=view: painter.draw(scene, view), 3)
        / median_seconds(lambda view=view: draw(other, view), 3)
        for view in views
    )


def _resized(image: Tensor, size: torch.Size) -> Tensor:
    return functional.interpolate(image[None, None], tuple(size), mode="bilinear")[0, 0]


def _demo_with_codes(folder: Path) -> None:
    write_capture(folder)
    (folder / "features").mkdir()
    for number, view in enumerate(orbit()):
        np.save(folder / "features" / f"{number:04}.npy", CODES.half().numpy()[ground_truth(view)[0]])


def _memory(folder: Path) -> float:
    """The maps are 300 links to one file of 177 MB in Feature 3DGS's layout, and every one is read."""
    write_capture(folder, views=1, width=480, height=360)
    (folder / "rgb_feature_langseg").mkdir()
    torch.save(
        CODES.half().T[:, torch.from_numpy(ground_truth(orbit(1, 480, 360)[0])[0]).long()].contiguous(),
        folder / "map.pt",
    )
    fields = json.loads((folder / "transforms.json").read_text())
    frames = [fields["frames"][0] | {"file_path": f"images/{number}.png"} for number in range(300)]
    for number, frame in enumerate(frames):
        shutil.copy(folder / "images" / "0000.png", folder / frame["file_path"])
        os.link(folder / "map.pt", folder / "rgb_feature_langseg" / f"{number}_fmap_CxHxW.pt")
    (folder / "transforms.json").write_text(json.dumps(fields | {"frames": frames}))
    return ns_train("nht-lseg", folder, folder, "run", "--max-num-iterations", 300, "nht-data", "--eval-interval", 0)[
        1
    ]["peak GB"]


if __name__ == "__main__":
    tyro.cli(main)
