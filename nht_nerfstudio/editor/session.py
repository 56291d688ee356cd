"""A scene that is being edited. It outlives the page, so a reload or a closed tab loses nothing."""

import base64
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nht_nerfstudio.console import say, warn
from nht_nerfstudio.editor.commands import Command, Commands
from nht_nerfstudio.editor.history import History
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.exports.export import check_output, export
from nht_nerfstudio.formats.entries import entry
from nht_nerfstudio.formats.quantised import Quantised, finely_quantised
from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.scene.scene import Scene, drawable
from nht_nerfstudio.web.page import chunk_parts, description_part, weights_part
from nht_nerfstudio.web.visit import visit_description


class _Packed(NamedTuple):
    primitives: Primitives
    quantised: Quantised
    chunks: list[str]


class Session:
    """Only one thread may use it at a time. It writes into the `folder` alone, and never over the `source`."""

    def __init__(self, scene: Scene, source: Path, folder: Path, text_weights: Path | None = None) -> None:
        self._history = History(drawable(scene))
        self._commands = Commands(text_weights)
        self._source = source
        self._folder = folder
        self._saved = self.scene
        self._revision = 0
        self._was_box = False
        self._packed: _Packed | None = None

    @property
    def scene(self) -> Scene:
        return self._history.present.scene

    @property
    def name(self) -> str:
        """What the scene is called. A run is called after its experiment."""
        source = self._source.resolve()
        run = source.parent if source.name == "config.yml" else source
        return run.parents[1].name if run.is_dir() and len(run.parents) > 2 else source.stem

    def do(self, command: Command) -> dict[str, Any]:
        """Carries out a command of the page's, and returns the `Report` of app/editor/server.js."""
        name = entry(command, "do", str)
        before = self.scene
        message = ""
        if name == "save":
            message = self._save(command)
        elif name == "undo":
            self._history.undo()
        elif name == "redo":
            self._history.redo()
        elif name != "report":
            self._edit(command)
        if name != "report":
            self._was_box = name == "box"
        self._revision += self.scene is not before
        if self.scene.primitives is not before.primitives:
            message = f"{len(self.scene):,} primitives, from {len(before):,}"
        return self._report() | {"message": message}

    def parts(self) -> dict[str, Any]:
        """Returns the scene as an exported page holds it."""
        scene = self.scene
        if self._packed is None or self._packed.primitives is not scene.primitives:
            quantised = finely_quantised(scene.primitives.to("cpu"), scene.appearance)
            self._packed = _Packed(scene.primitives, quantised, list(chunk_parts(quantised)))
        description = description_part(scene, [self._packed.quantised], visit_description(scene))
        parts = [description, weights_part(scene), *self._packed.chunks]
        return {"revision": self._revision, "parts": parts}

    def rescue(self) -> None:
        """Writes edits that have not been saved to a new file."""
        if self.scene is self._saved:
            return
        paths = (self._folder / f"{self.name}-unsaved{f'-{number}' if number > 1 else ''}.nht" for number in count(1))
        path = next(path for path in paths if not path.exists())
        try:
            export(self.scene, path)
            say(f"The edits were not saved, so they are kept in {path}")
        except InputError as error:
            warn(f"The edits were not saved, and are lost: {error}")

    def _edit(self, command: Command) -> None:
        """Dragging a box's handle takes the place of the box before, and does not add to it."""
        amends = self._was_box and command["do"] == "box" and command.get("amends") is True
        state = self._commands.apply(self._history.previous if amends else self._history.present, command)
        if amends:
            self._history.undo()
        self._history.add(state)

    def _report(self) -> dict[str, Any]:
        scene, selection = self._history.present
        is_selected = selection(scene.primitives.centres.cpu()).numpy()
        return {
            "revision": self._revision,
            "selected": int(is_selected.sum()),
            "selection": base64.b64encode(np.packbits(is_selected, bitorder="little").tobytes()).decode(),
            "canUndo": self._history.can_undo,
            "canRedo": self._history.can_redo,
            "name": self.name,
            "folder": str(self._folder),
        }

    def _save(self, command: Command) -> str:
        name = entry(command, "name", str)
        if name != Path(name).name or name.startswith(".") or "\\" in name or not name.isprintable():
            raise InputError("Give a plain name for the file, with no folder and no dot at its start.")
        path = self._folder / name
        flags = {flag: command.get(flag) is True for flag in ("compress", "splats")}
        check_output(path, self._source, **flags)
        if path.is_symlink():
            raise InputError(f"{name} is a link, which may lead out of the folder. Give another name.")
        if path.exists() and command.get("replaces") is not True:
            raise FileExistsError(f"{name} exists already.")
        export(self.scene, path, compress=flags["compress"], splats=flags["splats"])
        if path.suffix.lower() == ".nht":  # No other kind of file can be opened again.
            self._saved = self.scene
        say(f"Wrote {path}")
        return f"Wrote {path} ({path.stat().st_size / 1e6:.1f} MB)"
