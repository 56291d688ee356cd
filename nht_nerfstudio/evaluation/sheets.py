"""Labelled pictures, side by side and one above another."""

from collections.abc import Sequence

from PIL import Image, ImageDraw
from torch import Tensor


def labelled(colours: Tensor, label: str, side: int) -> Image.Image:
    """Returns colours [H, W, 3] as a picture whose longer `side` has so many pixels, with the label in its corner."""
    picture = Image.fromarray((255 * colours).round().byte().cpu().numpy())
    zoom = side / max(picture.size)
    picture = picture.resize((max(1, round(zoom * picture.width)), max(1, round(zoom * picture.height))))
    printable = label.encode(errors="replace").decode()  # A file's name need not be valid UTF-8.
    ImageDraw.Draw(picture).text((6, 4), printable, "white", font_size=16, stroke_width=2, stroke_fill="black")
    return picture


def sheet(rows: Sequence[Sequence[Image.Image]]) -> Image.Image:
    heights = [max(picture.height for picture in row) for row in rows]
    whole = Image.new("RGB", (max(sum(picture.width for picture in row) for row in rows), sum(heights)))
    top = 0
    for row, height in zip(rows, heights, strict=True):
        left = 0
        for picture in row:
            whole.paste(picture, (left, top))
            left += picture.width
        top += height
    return whole
