"""The controls of nerfstudio's viewer for a scene with a semantic head, and ns-render's outputs for such a scene."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from nerfstudio.viewer.viewer_elements import (
    ViewerButton,
    ViewerClick,
    ViewerControl,
    ViewerDropdown,
    ViewerSlider,
    ViewerText,
)
from torch import Tensor

from nht_nerfstudio.console import say, warn
from nht_nerfstudio.errors import InputError, exit_on_input_error
from nht_nerfstudio.formats.portable import write_nht
from nht_nerfstudio.plugin.workarounds.outputs import TextOutputs
from nht_nerfstudio.plugin.workarounds.viewer import ViewerFolder
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.scene import BLACK, Colour, Scene, head_of, subset
from nht_nerfstudio.semantics.clicks import Click, hits
from nht_nerfstudio.semantics.objects import Selector
from nht_nerfstudio.semantics.query import Painter, Query, highlighted, make_query, not_here
from nht_nerfstudio.semantics.survey import coverage
from nht_nerfstudio.semantics.text import contrast_for, embed_texts

T = TypeVar("T")

_HIGHLIGHT = "highlight"
_ISOLATE = "isolate"
_HIDE = "hide"
_DEFAULT_FILE = "outputs/query/match.nht"


class _Memo(NamedTuple):
    inputs: tuple[Any, ...]
    result: Any

    def is_for(self, inputs: tuple[Any, ...]) -> bool:
        """Compares numbers by value, and everything else by identity."""
        return all(
            old == new if isinstance(old, float | int) else old is new
            for old, new in zip(self.inputs, inputs, strict=True)
        )


class QueryFolder(ViewerFolder):
    """`current_scene` returns the model's scene. Texts are embedded as they are entered, not while rendering.

    A selection is made from the scene as it was at the latest click or text, and is carried over as training goes on.
    """

    def __init__(self, current_scene: Callable[[], Scene], text_weights: Path | None) -> None:
        super().__init__()
        self._current_scene = current_scene
        self._text_weights = text_weights
        self._query_embedding: Tensor | None = None
        self._label_embeddings: Tensor | None = None
        self._clicks: tuple[Click, ...] = ()
        self._memos: dict[str, _Memo] = {}
        self.pointer = ViewerControl()  # The viewer would not find it under a private name.

        self.add(ViewerText("Query", "", cb_hook=self._on_query, hint="Type what to look for."))
        self.add(ViewerButton("Pick a point", partial(self._on_pick, True)))
        self.add(ViewerButton("Leave out a point", partial(self._on_pick, False)))
        self.add(ViewerButton("Undo the last point", self._on_undo))
        self._click_count = self.add(ViewerText("Points", "0", disabled=True))
        self._threshold = self.add(ViewerSlider("Threshold", 0.5, 0.0, 1.0, 0.01, hint="A lower one selects more."))
        self._effect = self.add(
            ViewerDropdown("Match", _HIGHLIGHT, [_HIGHLIGHT, _ISOLATE, _HIDE], hint="Choose how rgb shows the match.")
        )
        self._file = self.add(ViewerText("File", _DEFAULT_FILE, hint="Name a new .nht file on the viewer's machine."))
        self.add(ViewerButton("Save the match", partial(self._on_save, True)))
        self.add(ViewerButton("Save the rest", partial(self._on_save, False)))
        self.add(ViewerText("Labels", "", cb_hook=self._on_labels, hint="List the segmentation's labels, with commas."))
        self._message = self.add(ViewerText("Message", "", disabled=True, visible=False))

    def draw(self, scene: Scene, view: View, background: Colour | None) -> dict[str, Tensor]:
        """Renders the model's scene, or a part of it, with the semantic outputs and the effect on the match."""
        labels = self._label_embeddings
        effect = self._effect.value
        query = self._viewer_query()
        # A text alone is highlighted pixel by pixel, which keeps up with typing.
        selected = self._selection(scene) if self._clicks or effect != _HIGHLIGHT else None
        if selected is not None and effect != _HIGHLIGHT:
            background = background or scene.background or BLACK
            scene = subset(scene, selected if effect == _ISOLATE else ~selected)

        head = head_of(scene)
        painter = self._memoised("painter", (query, labels, *self._state()), lambda: Painter.of(head, query, labels))
        outputs = painter.draw(scene, view, background)
        if effect == _HIGHLIGHT and selected is not None:
            outputs["rgb"] = highlighted(outputs["rgb"], coverage(scene, selected, view))
        elif effect == _HIGHLIGHT and query is not None:
            outputs["rgb"] = highlighted(outputs["rgb"], (outputs["relevancy"] > self._threshold.value).float())
        return TextOutputs(outputs, partial(self._draw_text_output, scene, view))

    def _viewer_query(self) -> Query | None:
        embedding = self._query_embedding
        if embedding is None:
            return None
        inputs = (embedding, *self._state())
        return self._memoised("viewer", inputs, lambda: self._query_for(self._current_scene(), embedding))

    def _selection(self, scene: Scene) -> Tensor | None:
        """Returns a mask of the scene's selected primitives, or None if no text or point asks for any."""
        clicks = self._clicks
        embedding = self._query_embedding
        threshold = self._threshold.value
        if embedding is None and not any(click.wanted for click in clicks):
            return None

        def prepare() -> tuple[Selector, Query | None]:
            selector = self._memoised("selector", self._state(), lambda: Selector(self._current_scene()))
            return selector, None if embedding is None else self._query_for(selector.scene, embedding)

        selector, text = self._memoised("prepared", (clicks, embedding), prepare)
        inputs = (selector, clicks, text, threshold)
        selection = self._memoised("selection", inputs, lambda: selector.select(clicks, text, threshold))
        return self._memoised("mask", (selection, scene, *self._state()), lambda: selection.mask(scene.primitives))

    def _draw_text_output(self, scene: Scene, view: View, kind: str, text: str) -> Tensor:
        """Renders the output that ns-render names as relevancy:TEXT or segmentation:ONE,TWO."""
        texts = [text] if kind == "relevancy" else _split_labels(text)
        with exit_on_input_error():
            embeddings = self._memoised(f"text {kind}:{text}", (), lambda: self._embed(texts))
        if kind == "relevancy":
            whole = self._current_scene()
            query = self._memoised(f"query {text}", self._state(), lambda: self._query_for(whole, embeddings[0]))
            if query.lead < 0:
                self._memoised(f"warned {text}", (), lambda: warn(not_here(text)))
            painter = Painter.of(head_of(scene), query)
        else:
            painter = Painter.of(head_of(scene), labels=embeddings)
        return painter.draw(scene, view)[kind]

    def _query_for(self, scene: Scene, embedding: Tensor) -> Query:
        return make_query(scene, embedding, contrast_for(head_of(scene).text_model, self._text_weights))

    def _state(self) -> tuple[Scene, int]:
        """Returns what changes whenever training changes the scene or its head."""
        scene = self._current_scene()
        return scene, head_of(scene).matrix._version

    def _memoised(self, name: str, inputs: tuple[Any, ...], compute: Callable[[], T]) -> T:
        """Calls `compute` again only if an input has changed."""
        memo = self._memos.get(name)
        if memo is None or not memo.is_for(inputs):
            memo = _Memo(inputs, compute())
            self._memos[name] = memo
        return memo.result

    def _embed(self, texts: list[str]) -> Tensor:
        if not any(text.strip() for text in texts):
            raise InputError("The output's name has no text. Write it as relevancy:TEXT or segmentation:ONE,TWO.")
        head = head_of(self._current_scene())
        embeddings = embed_texts(head.text_model, texts, self._text_weights)
        channels = embeddings.shape[1]
        if channels != len(head.matrix):
            raise InputError(f"{head.text_model} gives {channels} channels, not the scene's {len(head.matrix)}.")
        return embeddings

    def _embed_or_report(self, texts: list[str]) -> Tensor | None:
        """Returns None if there are no texts, or if there is a problem, which the panel then shows."""
        embeddings = None
        problem = ""
        if texts:
            try:
                embeddings = self._embed(texts)
            except InputError as error:
                problem = str(error)
                warn(problem)
        self._show(problem)
        return embeddings

    def _show(self, message: str) -> None:
        self._message.value = message
        self._message.set_visible(bool(message))

    def _on_query(self, element: ViewerText) -> None:
        texts = [element.value] if element.value.strip() else []
        embeddings = self._embed_or_report(texts)
        self._query_embedding = None if embeddings is None else embeddings[0]
        if (query := self._viewer_query()) is not None and query.lead < 0:
            self._show(not_here(element.value))

    def _on_labels(self, element: ViewerText) -> None:
        self._label_embeddings = self._embed_or_report(_split_labels(element.value))

    def _on_pick(self, wanted: bool, _: ViewerButton) -> None:
        self.pointer.register_pointer_cb("click", partial(self._on_click, wanted))

    def _on_click(self, wanted: bool, ray: ViewerClick) -> None:
        self.pointer.unregister_pointer_cb()
        scene = self._current_scene()
        click = Click(scene.decoder.new_tensor(ray.origin), scene.decoder.new_tensor(ray.direction), wanted)
        if hits(scene, click):
            self._set_clicks((*self._clicks, click))
        else:
            self._show("The scene is empty there.")

    def _on_undo(self, _: ViewerButton) -> None:
        self._set_clicks(self._clicks[:-1])

    def _set_clicks(self, clicks: tuple[Click, ...]) -> None:
        self._clicks = clicks
        self._show("")
        self._click_count.value = str(len(clicks))  # Setting an element's value also makes the viewer render again.

    def _on_save(self, match: bool, _: ViewerButton) -> None:
        """Anyone who can open the page can press the button, so it only ever makes a new .nht file."""
        scene = self._current_scene()
        path = Path(os.path.expanduser(self._file.value))  # noqa: PTH111
        try:
            if path.suffix.lower() != ".nht" or os.path.lexists(path):
                raise InputError(f"{path} is not a new .nht file. Give another name.")
            selected = self._selection(scene)
            if selected is None:
                raise InputError("Nothing is selected. Pick a point, or type a query.")
            write_nht(path, scene.keep(selected if match else ~selected))
            message = f"Wrote {path}."
        except InputError as error:
            message = str(error)
        say(message)
        self._show(message)


def _split_labels(labels: str) -> list[str]:
    return [label.strip() for label in labels.split(",") if label.strip()]
