"""Exporting a scene as a web page that draws it."""

from dataclasses import replace
from pathlib import Path

from nht_nerfstudio.atomic import whole_file
from nht_nerfstudio.exports.exporter import Exporter, ExportOptions, say_if_head_is_lost
from nht_nerfstudio.exports.size import room_in
from nht_nerfstudio.reduction.sizing import compressed, in_neighbourly_order, preview_bytes, preview_of, usual_bytes
from nht_nerfstudio.scene.scene import Scene, drawable
from nht_nerfstudio.web.page import Page

# Mail services take attachments of up to this size.
DEFAULT_SIZE = 25_000_000


def _write(scene: Scene, path: Path, options: ExportOptions) -> None:
    say_if_head_is_lost(scene, path)
    scene = in_neighbourly_order(drawable(replace(scene, head=None)))
    with whole_file(path) as file:
        page = Page(scene, title=path.stem)
        size = options.size or DEFAULT_SIZE
        room = Page.CHUNK_SHARE * room_in(path, size, page.overhead(size))
        aimed = min(room, usual_bytes(scene)) if options.size is None else room
        for_preview = preview_bytes(scene, aimed)
        scene, quantised = compressed(scene, room - for_preview, aimed - for_preview)
        page.write(file, scene, [preview_of(scene, for_preview), quantised] if for_preview else [quantised])


PAGE = Exporter(_write, flags=("background", "size"))
