"""Writing the page: the renderer, and then the scene in parts that the browser unpacks as they arrive.

A part is gzip in base64, inside a script element that does not run. The first part describes the scene, the second
holds the decoder, and each of the others a chunk of the primitives. gzip's checksum covers them all.
"""

import base64
import html
import io
import json
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from string import Template
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageFilter

from nht_nerfstudio.scene.decoder import DIRECTION_SCALE
from nht_nerfstudio.scene.scene import Scene, draw_colours, drawable, viewpoints_of
from nht_nerfstudio.scene.viewpoints import Viewpoint, as_pinhole, pinhole, views_of
from nht_nerfstudio.web.bundle import APP, compact_text, script_from
from nht_nerfstudio.web.records import Records, records_from
from nht_nerfstudio.web.visit import visit_description
from nht_nerfstudio.web.weights import weight_blocks

VERSION = 1
# A multiple of the 2048 texels in a row of the records' texture, so that each chunk fills whole rows.
CHUNK_SIZE = 16384
_POSTER_SIDE = 160
_POSTER_BLUR = 1.5
_GZIP_WINDOW = 16 + zlib.MAX_WBITS


def write_page(file: BinaryIO, scene: Scene, title: str) -> None:
    """Writes the page. Primitives that are never drawn, and any semantic head, are left out."""
    scene = drawable(scene)
    records = records_from(scene.primitives.to("cpu"), scene.appearance)
    file.write(viewer_html(title, poster_of(scene)).encode(errors="replace"))
    for text in chain([description_part(scene, records), weights_part(scene)], chunk_parts(records)):
        file.write(f'\n<script class="part" type="text/plain">{text}</script>'.encode())
    file.write(b"\n</body>\n</html>\n")


def description_part(scene: Scene, records: Records) -> str:
    return _part([json.dumps(_description(scene, records), allow_nan=False).encode()])


def weights_part(scene: Scene) -> str:
    return _part([weight_blocks(scene).tobytes()])


def chunk_parts(records: Records) -> Iterator[str]:
    for first in range(0, len(records.data), CHUNK_SIZE):
        # A plane holds the same byte of every record, and so has a distribution of its own.
        planes = np.ascontiguousarray(records.data[first : first + CHUNK_SIZE].T)
        yield _part(plane.tobytes() for plane in planes)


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


def _description(scene: Scene, records: Records) -> dict[str, Any]:
    """Returns the `Description` of app/scene/contents.js."""
    appearance = scene.appearance
    return {
        "version": VERSION,
        "count": len(scene),
        "chunkSize": CHUNK_SIZE,
        "recordBytes": records.data.shape[1],
        "steps": records.steps,
        "primitive": appearance.primitive,
        "encoding": appearance.feature_encoding,
        "latents": appearance.latents,
        "minWeight": appearance.min_weight,
        "pixelFilter": appearance.pixel_filter,
        "cullByCentre": appearance.cull_by_centre,
        "decoderWidth": appearance.decoder_width,
        "decoderLayers": appearance.decoder_layers,
        "viewEncoding": appearance.view_encoding,
        "directionScale": DIRECTION_SCALE,
        "background": scene.background,
        **visit_description(scene),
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


def _part(pieces: Iterable[bytes]) -> str:
    """Each piece gets a Huffman code of its own. There are no repeats to look for, apart from runs of zeros."""
    compressor = zlib.compressobj(wbits=_GZIP_WINDOW, memLevel=9, strategy=zlib.Z_RLE)
    blocks = [compressor.compress(piece) + compressor.flush(zlib.Z_BLOCK) for piece in pieces]
    return base64.b64encode(b"".join(blocks) + compressor.flush()).decode()
