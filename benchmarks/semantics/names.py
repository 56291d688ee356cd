"""Finding things by their names, with SigLIP's real weights.

names.json has the names and their boxes, which are model-labelled. The constants were tuned on half of its captures.
"""

import json
import time
from pathlib import Path

import torch
from PIL import Image

from benchmarks.harness.captures import open_capture
from benchmarks.harness.results import Row
from benchmarks.harness.running import output_folder, report
from benchmarks.harness.subjects import subject
from benchmarks.harness.timing import command
from benchmarks.semantics.head import CPU
from benchmarks.semantics.selection import held_out_shots, iou_of
from nht_nerfstudio import Scene, load
from nht_nerfstudio.demo.world import OBJECT_NAMES
from nht_nerfstudio.render.cameras import view_from_camera
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.scene import draw_colours
from nht_nerfstudio.semantics.objects import Selector
from nht_nerfstudio.semantics.query import Painter, highlighted, text_query
from nht_nerfstudio.semantics.survey import coverage

_LABELS = Path(__file__).with_name("names.json")
_DEMO_TEXTS = {"box": "a box", "tin": "a tin can", "glossy ball": "a glossy ball", "beach ball": "a beach ball"}
_THRESHOLD = 0.5
_THUMBNAIL = 300, 300


@subject
def names(pairs: tuple[Path, ...], /) -> None:
    """Whether a name's best pixel lies on the thing, and whether an absent thing selects nothing.

    It leaves a sheet of each capture's selections.

    Args:
        pairs: A capture and a scene of it, as often as you like. A scene with no head gets one from `nht features`.
            A capture that is not in names.json is taken for the demo's, whose objects are scored by their outlines.
    """
    labels = json.loads(_LABELS.read_text())["captures"]
    rows: list[Row] = []
    for data, source in zip(pairs[::2], pairs[1::2], strict=True):
        scene, cost = _with_head(source)
        selector = Selector(scene)
        found = _by_boxes(data, selector, labels[data.name]) if data.name in labels else _by_outlines(data, selector)
        rows.append({"capture": data.name} | cost | found)
        report("names", rows)


def _with_head(source: Path) -> tuple[Scene, Row]:
    scene = load(source, device="cpu")
    if scene.head is not None:
        return scene, {}
    run = command("nht", "features", source, "--output-dir", output_folder())
    return load(output_folder() / f"{source.stem}-features.nht", device="cpu"), {"seconds to add the head": run.seconds}


def _by_boxes(data: Path, selector: Selector, labels: dict) -> Row:
    scene = selector.scene
    assert scene.head is not None
    views = _views_by_photo(data)
    text_query(scene, "something")  # This loads the encoder.
    missed, unselected, tiles, seconds = [], [], [], []
    for thing in labels["present"]:
        view = views[thing["photo"]]
        began = time.perf_counter()
        query = text_query(scene, thing["name"])
        selected = selector.select([], query, _THRESHOLD).mask(scene.primitives)
        seconds.append(time.perf_counter() - began)
        # Over the whole range of cosines, no pixel's relevancy is clamped.
        cosines = Painter.of(scene.head, query._replace(low=-1, high=1, lead=0)).draw(scene, view)["relevancy"][..., 0]
        row, column = divmod(int(cosines.argmax()), cosines.shape[1])
        x, y = (column + 0.5) / cosines.shape[1], (row + 0.5) / cosines.shape[0]
        if not any(left <= x <= right and top <= y <= bottom for left, top, right, bottom in thing["boxes"]):
            missed.append(thing["name"])
        if not selected.any():
            unselected.append(thing["name"])
        tiles.append(highlighted(draw_colours(scene, view), coverage(scene, selected, view)))
    _save_sheet(output_folder() / f"{data.name}.png", tiles)
    imagined = [
        name for name in labels["absent"] if selector.select([], text_query(scene, name), _THRESHOLD).is_selected.any()
    ]
    return {
        "half": labels["half"],
        "present": len(labels["present"]),
        "best pixel elsewhere": ", ".join(missed),
        "said to be absent": ", ".join(unselected),
        "absent": len(labels["absent"]),
        "selected all the same": ", ".join(imagined),
        "longest query, seconds": max(seconds),
    }


def _by_outlines(data: Path, selector: Selector) -> Row:
    scene = selector.scene
    shots = held_out_shots(open_capture(data), scene)
    row = {}
    for name, text in _DEMO_TEXTS.items():
        selected = selector.select([], text_query(scene, text), _THRESHOLD).mask(scene.primitives)
        row[f"IoU of {text}"] = iou_of(scene, selected, shots, OBJECT_NAMES.index(name))
    return row


def _views_by_photo(data: Path) -> dict[str, View]:
    capture = open_capture(data)
    return {
        path.name: view_from_camera(dataset.cameras[index], CPU)
        for dataset in (capture.train_dataset, capture.eval_dataset)
        for index, path in enumerate(dataset.image_filenames)
    }


def _save_sheet(path: Path, tiles: list[torch.Tensor]) -> None:
    sheet = Image.fromarray((255 * torch.cat(tiles, dim=1)).byte().numpy())
    sheet.thumbnail((_THUMBNAIL[0] * len(tiles), _THUMBNAIL[1]))
    sheet.save(path)
