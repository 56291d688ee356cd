"""The display controls of nerfstudio's viewer, and what they draw. plugin/viewer_controls.py has their widgets."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from torch import Tensor

from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.diagnostics import draw_harmonics, draw_primitives, shrunk
from nht_nerfstudio.scene.scene import Colour, Scene, draw

T_co = TypeVar("T_co", covariant=True)

RGB = tuple[int, int, int]
Outputs = dict[str, Tensor]
Renderer = Callable[[Scene, View, Colour | None], Outputs]

_COLOUR = "colour"
_DEPTH = "depth"
_NORMALS = "normals"
_HARMONICS = "harmonic textures"
_PRIMITIVES = "primitives"


class Control(Protocol[T_co]):
    """A widget whose value follows the page."""

    @property
    def value(self) -> T_co: ...


class Panel(Protocol):
    """Adds widgets to a viewer, each below the one before. The viewer renders again when one of them changes."""

    def dropdown(self, label: str, options: Sequence[str], *, hint: str) -> Control[str]:
        """The first option is the initial one."""

    def slider(
        self, label: str, initial: float, *, low: float, high: float, step: float, hint: str
    ) -> Control[float]: ...

    def checkbox(self, label: str, initial: bool, *, hint: str) -> Control[bool]: ...

    def colour_picker(self, label: str, initial: RGB) -> Control[RGB]:
        """Its channels run from 0 to 255."""


class DisplayControls:
    """The controls for a scene with so many `latents`. At their initial values, they change nothing in a render."""

    def __init__(self, panel: Panel, latents: int) -> None:
        self.show = panel.dropdown(
            "Show", (_COLOUR, _DEPTH, _NORMALS, _HARMONICS, _PRIMITIVES), hint="Choose what the picture shows."
        )
        self.first_latent = panel.slider(
            "Latent", 0, low=0, high=max(1, latents - 1), step=1, hint="Harmonic textures show three, from this one on."
        )
        self.primitive_size = panel.slider(
            "Primitive size", 1.0, low=0.05, high=1.0, step=0.05, hint="Shrink the primitives to see each one."
        )
        self.own_background = panel.checkbox(
            "Own background", False, hint="Show the background colour where the scene is not opaque."
        )
        self.background = panel.colour_picker("Background", (255, 255, 255))

    def draw_outputs(self, scene: Scene, view: View, background: Colour | None, renderer: Renderer = draw) -> Outputs:
        """Returns all of the renderer's outputs, with the chosen picture as `rgb`."""
        scene = self._resized(scene)
        outputs = renderer(scene, view, self._background_or(background))
        outputs["rgb"] = self._picture(scene, view, lambda: outputs)
        return outputs

    def _resized(self, scene: Scene) -> Scene:
        size = self.primitive_size.value
        return scene if size == 1 else shrunk(scene, size)

    def _background_or(self, default: Colour | None) -> Colour | None:
        if not self.own_background.value:
            return default
        return [channel / 255 for channel in self.background.value]

    def _picture(self, scene: Scene, view: View, render: Callable[[], Outputs]) -> Tensor:
        shown = self.show.value
        if shown == _HARMONICS:
            return draw_harmonics(scene, view, int(self.first_latent.value))
        if shown == _PRIMITIVES:
            return draw_primitives(scene, view)
        outputs = render()
        if shown == _DEPTH:
            return _depth_picture(outputs)
        if shown == _NORMALS:
            return outputs["normals"] / 2 + 0.5
        return outputs["rgb"]


def _depth_picture(outputs: Outputs) -> Tensor:
    """Shows the median depth as mid-grey, and nearer surfaces lighter."""
    depth = outputs["depth"]
    accumulation = outputs["accumulation"]
    median = depth[accumulation > 0].median().nan_to_num(1)
    grey = accumulation / (1 + (depth / median).square())
    return grey.expand(-1, -1, 3)
