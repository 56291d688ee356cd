"""Writing the page: the renderer, and then the scene in parts that the browser unpacks as they arrive.

A part is gzip in base64, inside a script element that does not run. The first part describes the scene, the second
holds the decoder, and each of the others a chunk of the primitives. gzip's checksum covers them all.
"""

import base64
import html
import io
import json
import zlib
from collections.abc import Iterable
from string import Template
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageFilter

from nht_nerfstudio.novel_views.extent import measure_extent
from nht_nerfstudio.scene.decoder import DIRECTION_SCALE
from nht_nerfstudio.scene.scene import Scene, draw_colours, drawable, viewpoints_of
from nht_nerfstudio.scene.viewpoints import as_pinhole, views_of
from nht_nerfstudio.web.bundle import APP, compact_text, script_from
from nht_nerfstudio.web.records import Records, records_from
from nht_nerfstudio.web.tour import round_trip, start_cameras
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
    file.write(viewer_html(title, _poster(scene)).encode(errors="replace"))
    _write_part(file, [json.dumps(_description(scene, records), allow_nan=False).encode()])
    _write_part(file, [weight_blocks(scene).tobytes()])
    for first in range(0, len(scene), CHUNK_SIZE):
        # A plane holds the same byte of every record, and so has a distribution of its own.
        planes = np.ascontiguousarray(records.data[first : first + CHUNK_SIZE].T)
        _write_part(file, (plane.tobytes() for plane in planes))
    file.write(b"\n</body>\n</html>\n")


def viewer_html(title: str, poster: str) -> str:
    """Returns all of the page that comes before the scene. `poster` is the URL of a picture to show meanwhile."""
    template = Template(compact_text(APP / "index.html").removesuffix("</body>\n</html>"))
    return template.substitute(
        title=html.escape(title),
        poster=poster,
        style=f"<style>\n{compact_text(APP / 'style.css')}\n</style>",
        worker=f'<script id="worker" type="text/plain">\n{script_from(APP / "worker.js")}\n</script>',
        script=f"<script>\n{script_from(APP / 'main.js')}\n</script>",
    )


def _description(scene: Scene, records: Records) -> dict[str, Any]:
    """Returns the `Description` of app/scene/contents.js."""
    appearance = scene.appearance
    extent = measure_extent(scene)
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
        "up": extent.up.tolist(),
        "unit": extent.distance,
        "cameras": start_cameras(extent),
        "tour": round_trip(extent),
    }


def _poster(scene: Scene) -> str:
    """Returns a small, blurred picture from the first start camera, as a data URL."""
    first = viewpoints_of(scene)[0]
    (view,) = views_of([first._replace(optics=as_pinhole(first.optics))], _POSTER_SIDE, scene.decoder.device)
    pixels = (255 * draw_colours(scene, view)).round().byte().cpu().numpy()
    jpeg = io.BytesIO()
    Image.fromarray(pixels).filter(ImageFilter.GaussianBlur(_POSTER_BLUR)).save(jpeg, "jpeg", quality=85)
    return f"data:image/jpeg;base64,{base64.b64encode(jpeg.getvalue()).decode()}"


def _write_part(file: BinaryIO, pieces: Iterable[bytes]) -> None:
    """Each piece gets a Huffman code of its own. There are no repeats to look for, apart from runs of zeros."""
    compressor = zlib.compressobj(wbits=_GZIP_WINDOW, memLevel=9, strategy=zlib.Z_RLE)
    blocks = [compressor.compress(piece) + compressor.flush(zlib.Z_BLOCK) for piece in pieces]
    text = base64.b64encode(b"".join(blocks) + compressor.flush())
    file.write(b'\n<script class="part" type="text/plain">' + text + b"</script>")
