"""The states that a scene has passed through in the editor, for undo and redo."""

from typing import NamedTuple

from nht_nerfstudio.editor.regions import Selection
from nht_nerfstudio.scene.scene import Scene

# The oldest states are forgotten once the primitives of all take more than this.
_MAX_BYTES = 2e9


class State(NamedTuple):
    scene: Scene
    selection: Selection = Selection()


class History:
    def __init__(self, scene: Scene) -> None:
        self._done = [State(scene)]
        self._undone: list[State] = []

    @property
    def present(self) -> State:
        return self._done[-1]

    @property
    def previous(self) -> State:
        return self._done[-2]

    @property
    def can_undo(self) -> bool:
        return len(self._done) > 1

    @property
    def can_redo(self) -> bool:
        return bool(self._undone)

    def add(self, state: State) -> None:
        self._done.append(state)
        self._undone.clear()
        while len(self._done) > 2 and self._bytes() > _MAX_BYTES:
            del self._done[0]

    def undo(self) -> None:
        if self.can_undo:
            self._undone.append(self._done.pop())

    def redo(self) -> None:
        if self.can_redo:
            self._done.append(self._undone.pop())

    def _bytes(self) -> int:
        return sum({id(tensor): tensor.nbytes for state in self._done for tensor in state.scene.primitives}.values())
