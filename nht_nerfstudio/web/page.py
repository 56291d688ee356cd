"""Writing the page: the renderer, and then the scene in parts that the browser unpacks as they arrive.

A part is gzip in base64, inside a script element that does not run. The first part describes the scene, the second
holds the decoder, and each of the others a chunk of primitives (formats/chunks.py). A large scene has two levels of
detail, and the coarse one comes first. gzip's checksum covers them all.
"""

import base64
import gzip
import html
import io
import json
from collections.abc import Iterator, Sequence
from itertools import chain
from string import Template
from typing import Any, BinaryIO

from PIL import Image, ImageFilter

from nht_nerfstudio.formats.chunks import CHUNK_SIZE, encode_chunks
from nht_nerfstudio.formats.columns import group_widths
from nht_nerfstudio.formats.quantised import Quantised
from nht_nerfstudio.scene.decoder import DIRECTION_SCALE
from nht_nerfstudio.scene.scene import Scene, draw_colours, photo_pixels, viewpoints_of
from nht_nerfstudio.scene.viewpoints import Viewpoint, as_pinhole, pinhole, views_of
from nht_nerfstudio.web.bundle import APP, compact_text, script_from
from nht_nerfstudio.web.records import record_bytes, record_steps
from nht_nerfstudio.web.visit import visit_description
from nht_nerfstudio.web.weights import weight_blocks

VERSION = 2
_POSTER_SIDE = 160
_POSTER_BLUR = 1.5
_PART = '\n<script class="part" type="text/plain">{}</script>'
_END = "\n</body>\n</html>\n"
# The description has at most this many characters for each number of a level's coding.
_BYTES_PER_NUMBER = 24
# No chunk but a level's last is smaller than this.
_MIN_CHUNK_BYTES = 8 * CHUNK_SIZE


class Page:
    """The page of a scene whose primitives are all drawable. They, and the decoder, may yet be made smaller."""

    CHUNK_SHARE = 3 / 4
    """base64 turns three bytes into four."""

    def __init__(self, scene: Scene, title: str) -> None:
        self._scene = scene
        self._viewer = viewer_html(title, poster_of(scene)).encode(errors="replace")
        self._visit = visit_description(scene)

    def overhead(self, size: int) -> float:
        """Returns the most bytes that a page of that size takes for all but its chunks."""
        codings = 4 * _BYTES_PER_NUMBER * sum(group_widths(self._scene.appearance))
        parts = 4 + size // _MIN_CHUNK_BYTES
        described = len(description_part(self._scene, [], self._visit))
        in_parts = codings + weight_blocks(self._scene).nbytes
        return len(self._viewer) + described + in_parts / self.CHUNK_SHARE + parts * (len(_PART) + 4) + len(_END)

    def write(self, file: BinaryIO, scene: Scene, levels: Sequence[Quantised]) -> None:
        """Writes the page with that scene's decoder, and those levels of detail, the coarsest first."""
        file.write(self._viewer)
        opening = description_part(scene, levels, self._visit), weights_part(scene)
        for text in chain(opening, *map(chunk_parts, levels)):
            file.write(_PART.format(text).encode())
        file.write(_END.encode())


def description_part(scene: Scene, levels: Sequence[Quantised], visit: dict[str, Any]) -> str:
    return _part(gzip.compress(json.dumps(_model(scene, levels) | visit, allow_nan=False).encode(), mtime=0))


def weights_part(scene: Scene) -> str:
    return _part(gzip.compress(weight_blocks(scene).tobytes(), mtime=0))


def chunk_parts(quantised: Quantised) -> Iterator[str]:
    return map(_part, encode_chunks(quantised))


def viewer_html(title: str, poster: str, with_editor: bool = False) -> str:
    """Returns all of the page that comes before the scene. `poster` is the URL of a picture to show meanwhile."""
    folders = [APP, APP / "editor"] if with_editor else [APP]
    styles = "\n".join(compact_text(folder / "style.css") for folder in folders)
    template = Template(compact_text(APP / "index.html").removesuffix("</body>\n</html>"))
    return template.substitute(
        title=html.escape(title),
        poster=poster,
        style=f"<style>\n{styles}\n</style>",
        editor=compact_text(APP / "editor" / "tools.html") if with_editor else "",
        watchdog=f"<script>\n{script_from(APP / 'watchdog.js')}\n</script>",
        worker=f'<script id="worker" type="text/plain">\n{script_from(APP / "worker.js")}\n</script>',
        script=f"<script>\n{script_from(folders[-1] / 'main.js')}\n</script>",
    )


def _model(scene: Scene, levels: Sequence[Quantised]) -> dict[str, Any]:
    """Returns the `Model` of app/scene/contents.js."""
    appearance = scene.appearance
    photos = photo_pixels(scene)
    return {
        "version": VERSION,
        "levels": [
            {"count": len(level.columns), "units": level.units.tolist(), "origins": level.origins.tolist()}
            for level in levels
        ],
        "chunkSize": CHUNK_SIZE,
        "groupWidths": group_widths(appearance),
        "recordBytes": record_bytes(appearance),
        "steps": record_steps(appearance, levels),
        "primitive": appearance.primitive,
        "encoding": appearance.feature_encoding,
        "latents": appearance.latents,
        "minWeight": appearance.min_weight,
        "pixelFilter": appearance.pixel_filter,
        "photoPixels": photos and photos._asdict() | {"centre": photos.centre.tolist()},
        "cullByCentre": appearance.cull_by_centre,
        "decoderWidth": appearance.decoder_width,
        "decoderLayers": appearance.decoder_layers,
        "viewEncoding": appearance.view_encoding,
        "directionScale": DIRECTION_SCALE,
        "background": scene.background,
    }


def poster_of(scene: Scene) -> str:
    """Returns a small, blurred picture of the opening view, as a data URL."""
    first = viewpoints_of(scene)[0]
    if (opening := scene.presentation.opening) is not None:
        first = Viewpoint(pinhole(_POSTER_SIDE, _POSTER_SIDE, _POSTER_SIDE * opening.focal), opening.pose)
    (view,) = views_of([first._replace(optics=as_pinhole(first.optics))], _POSTER_SIDE, scene.decoder.device)
    pixels = (255 * draw_colours(scene, view)).round().byte().cpu().numpy()
    jpeg = io.BytesIO()
    Image.fromarray(pixels).filter(ImageFilter.GaussianBlur(_POSTER_BLUR)).save(jpeg, "jpeg", quality=85)
    return f"data:image/jpeg;base64,{base64.b64encode(jpeg.getvalue()).decode()}"


def _part(data: bytes) -> str:
    return base64.b64encode(data).decode()
