"""The work of `nht query`. cli/semantics.py imports it late, because it needs torch."""

import io
from pathlib import Path
from typing import NamedTuple

import torch
from PIL import Image, ImageDraw
from torch import Tensor

from nht_nerfstudio.atomic import whole_file
from nht_nerfstudio.console import progress, say, warn
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.exports import export
from nht_nerfstudio.formats.sources import load
from nht_nerfstudio.scene.scene import Scene, draw_colours, head_of, start_views, viewpoints_of
from nht_nerfstudio.scene.viewpoints import views_of
from nht_nerfstudio.semantics.clicks import Click, click_in_start_camera
from nht_nerfstudio.semantics.objects import Selector
from nht_nerfstudio.semantics.query import Painter, highlighted, label_colours, not_here, text_query
from nht_nerfstudio.semantics.survey import coverage
from nht_nerfstudio.semantics.text import embed_texts

_OUTPUTS: tuple[str, ...] = ("pca", "relevancy", "segmentation")
_VIEWS = 4
_SIDE = 960
_GRID_SIDE = 640
_LEGEND_LEFT = 6
_LEGEND_TOP = 4
_LEGEND_LINE_HEIGHT = 17
_MARK_RADIUS = 6
_BACKGROUND = (0.5, 0.5, 0.5)  # Both dark and light objects show against it.

Point = tuple[int, float, float]
"""A start camera's number, and x and y in its picture."""


class Request(NamedTuple):
    """What to look for. The fields are the command's options."""

    text: str
    points: tuple[Point, ...]
    not_points: tuple[Point, ...]
    threshold: float
    labels: tuple[str, ...]
    weights: Path | None

    @property
    def selects(self) -> bool:
        return bool(self.text or self.points)


def run_query(source: Path, request: Request, output_dir: Path, match: Path | None, rest: Path | None) -> None:
    _check(source, request, match, rest)
    scene = load(source)
    head_of(scene)
    if not request.selects and not request.labels:
        _write_start_cameras(scene, output_dir)
        return
    clicks = _clicks(scene, request)
    painter = _painter(scene, request)
    if painter.query is not None and painter.query.lead < 0:
        warn(f"{not_here(request.text)} Try other words, or select by --point.")

    selected = None
    parts = {}
    if request.selects:
        selected = Selector(scene).select(clicks, painter.query, request.threshold).mask(scene.primitives)
        say(f"{int(selected.sum()):,} of {len(scene):,} primitives match.")
        if not selected.any() and (painter.query is None or painter.query.lead >= 0):
            warn("Nothing is selected. Lower --threshold, or add a --point.")
        parts = {"object": scene.keep(selected), "rest": scene.delete(selected)}
    _write_pictures(scene, painter, selected, parts, request, output_dir)
    for target, name in ((match, "object"), (rest, "rest")):
        if target:
            export.export(parts[name], target)
            say(f"Wrote {target}.")


def _check(source: Path, request: Request, match: Path | None, rest: Path | None) -> None:
    if not request.selects and (match or rest or request.not_points):
        raise InputError("Nothing says what to select. Give a TEXT, or --point K X Y.")
    if not 0 <= request.threshold <= 1:
        raise InputError(f"--threshold is {request.threshold}. It must be from 0 to 1.")
    for path in filter(None, (match, rest)):
        if path.suffix.lower() != ".nht" or match == rest:
            raise InputError(f"--match and --rest each take a .nht file of their own, not {path}.")
        export.check_output(path, source)


def _clicks(scene: Scene, request: Request) -> list[Click]:
    clicks = []
    for flag, points, wanted in (("--point", request.points, True), ("--not-point", request.not_points, False)):
        for camera, x, y in points:
            try:
                clicks.append(click_in_start_camera(scene, camera, x, y, wanted))
            except InputError as error:
                raise InputError(
                    f"{flag} {camera} {x:g} {y:g} is no place in the scene: {error}. "
                    "Give `nht query` the source alone for pictures to choose from."
                ) from None
    return clicks


def _painter(scene: Scene, request: Request) -> Painter:
    head = head_of(scene)
    query = None
    if request.text:
        query = text_query(scene, request.text, request.weights)
        if query.lead >= 0:
            span = f"from {query.low:.3f} to {query.high:.3f}"
            say(f"The cosine with '{request.text}' runs {span}: a relevancy of 0 to 1.")
    labels = embed_texts(head.text_model, request.labels, request.weights) if request.labels else None
    return Painter.of(head, query, labels)


def _write_pictures(
    scene: Scene, painter: Painter, selected: Tensor | None, parts: dict[str, Scene], request: Request, folder: Path
) -> None:
    """Draws the first few start cameras, and those that were clicked in."""
    viewpoints = viewpoints_of(scene)
    clicked = {camera for camera, _, _ in (*request.points, *request.not_points)}
    numbers = sorted(clicked.union(range(min(_VIEWS, len(viewpoints)))))
    views = views_of([viewpoints[number] for number in numbers], _SIDE, scene.decoder.device)
    for number, view in zip(numbers, views, strict=True):
        outputs = painter.draw(scene, view)
        pictures = {name: _picture(outputs[name]) for name in _OUTPUTS if name in outputs}
        pictures |= {name: _picture(draw_colours(part, view, _BACKGROUND)) for name, part in parts.items()}
        if request.labels:
            _draw_legend(pictures["segmentation"], request.labels)
        if selected is not None:
            pictures["match"] = _picture(highlighted(outputs["rgb"], coverage(scene, selected, view)))
            _draw_points(pictures["match"], number, request)
        for name, picture in pictures.items():
            _save(folder / f"{name}_{number}.png", picture)
    say(f"Wrote the pictures to {folder}.")


def _write_start_cameras(scene: Scene, folder: Path) -> None:
    count = len(viewpoints_of(scene))
    for number, view in enumerate(progress(start_views(scene, _GRID_SIDE), count, "Drawing the start cameras")):
        picture = _picture(draw_colours(scene, view))
        _draw_grid(picture)
        _save(folder / f"camera_{number}.png", picture)
    say(f"Wrote {folder / 'camera_K.png'} for K from 0 to {count - 1}. To select an object, add --point K X Y.")


def _picture(image: Tensor) -> Image.Image:
    pixels = (image.expand(-1, -1, 3) * 255).round().to("cpu", torch.uint8)
    return Image.fromarray(pixels.numpy())


def _save(path: Path, picture: Image.Image) -> None:
    encoded = io.BytesIO()
    picture.save(encoded, "png")
    with whole_file(path) as file:
        file.write(encoded.getvalue())


def _draw_legend(picture: Image.Image, labels: tuple[str, ...]) -> None:
    colours = (255 * label_colours(len(labels))).int().tolist()
    for line, (label, colour) in enumerate(zip(labels, colours, strict=True)):
        corner = (_LEGEND_LEFT, _LEGEND_TOP + _LEGEND_LINE_HEIGHT * line)
        ImageDraw.Draw(picture).text(corner, label, tuple(colour), font_size=14, stroke_width=2, stroke_fill="black")


def _draw_points(picture: Image.Image, number: int, request: Request) -> None:
    """Marks the clicks in the start camera of that number: green to select, and red to leave out."""
    for points, colour in ((request.points, "lime"), (request.not_points, "red")):
        for camera, x, y in points:
            if camera == number:
                centre = (x * picture.width, y * picture.height)
                ImageDraw.Draw(picture).circle(centre, _MARK_RADIUS, fill=colour, outline="black", width=2)


def _draw_grid(picture: Image.Image) -> None:
    """Rules the picture in tenths, with X along its top and Y down its left side."""
    pen = ImageDraw.Draw(picture, "RGBA")
    for tenth in range(1, 10):
        x = picture.width * tenth / 10
        y = picture.height * tenth / 10
        for line in ((x, 0, x, picture.height), (0, y, picture.width, y)):
            pen.line(line, fill=(255, 255, 255, 90))
        for corner, anchor in (((x, 2), "mt"), ((2, y), "lm")):
            pen.text(corner, f"0.{tenth}", "white", anchor=anchor, font_size=12, stroke_width=2, stroke_fill="black")
