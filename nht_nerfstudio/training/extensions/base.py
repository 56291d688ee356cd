"""The interface by which an optional part of training joins the step."""

from typing import ClassVar, NamedTuple

from torch import Tensor

from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.render.step_args import DepthTerm, DirectionTerm
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.training.example import Example, Subgrid, Target
from nht_nerfstudio.training.forward import Render


class Batch(NamedTuple):
    """What one step trains on of one photo."""

    step: int
    example: Example
    """The whole photo."""
    subgrid: Subgrid
    """The pixels that are rendered."""
    target: Target
    """What those pixels should show."""
    epoch: int = 0
    """How many passes over the photos the run has completed."""


class NativeParts(NamedTuple):
    """What the extensions ask of the CPU's native step. `StepRenderArgs` and `StepLossArgs` describe the fields."""

    block_means: bool = False
    depth: DepthTerm | None = None
    directions: DirectionTerm | None = None


class Extension:
    """An optional part of training. It overrides the hooks that it needs, and `Fit.step` calls them in the order below.

    Args:
        parameters: The leaves that it learns, by their names in a checkpoint. The optimiser changes them in place.
    """

    is_native: ClassVar[bool] = False
    """Whether the CPU's native step can serve it. That step learns no `parameters`, and calls `add_native_parts` in
    place of `needs_surface`, `adjust_render`, `loss_terms` and `regulariser`."""

    def __init__(self, **parameters: Tensor) -> None:
        self.parameters = parameters

    def adjust_batch(self, batch: Batch) -> Batch:
        """Returns the batch to train on, which has as many pixels."""
        return batch

    def adjust_view(self, view: View, photo: int) -> View:
        """Returns the view to render for that training photo."""
        return view

    def adjust_primitives(self, primitives: Primitives, step: int) -> Primitives:
        """Returns the primitives to render at that step. Each field's rows follow from that field's own alone."""
        return primitives

    def needs_surface(self, batch: Batch) -> bool:
        """Tells whether a later hook will read the render's depth or normals."""
        return False

    def needs_ray_gradients(self, batch: Batch) -> bool:
        """Tells whether `after_backward` will read the gradients by the rays and by the colours."""
        return False

    def add_native_parts(self, parts: NativeParts, batch: Batch, with_rays: bool) -> NativeParts:
        return parts

    def adjust_render(self, render: Render, batch: Batch) -> Render:
        """Returns the render to compare with the photo."""
        return render

    def adjust_target(self, colours: Tensor, target: Target, photo: int) -> Target:
        """Returns what the render's colours [3, H, W] are held to, in every loss and in densification."""
        return target

    def loss_terms(self, render: Render, batch: Batch) -> dict[str, Tensor]:
        """Returns weighted terms to add to the photo's loss."""
        return {}

    def after_backward(self, scene: Scene, render: Render, batch: Batch) -> None:
        """This is called for each photo of a step."""

    def regulariser(self) -> Tensor | None:
        """Returns a loss that counts once in a step, however many photos the step has."""
        return None

    def sums(self, epoch: int) -> list[Tensor]:
        """Returns the tensors that are to be summed over the ranks, in place."""
        return []

    def learning_rates(self, step: int) -> dict[str, float]:
        """Returns the rate of each of the parameters that learns at that step."""
        return {}

    def after_update(self) -> None:
        """This is called once the optimisers have stepped."""

    def after_epoch(self) -> None:
        """This is called after the step that completes a pass over the photos."""

    def after_last_step(self, scene: Scene) -> None:
        """This may change the finished scene in place."""

    def state(self) -> dict[str, Tensor]:
        """Returns what a checkpoint keeps besides the parameters. It shares memory with the extension."""
        return {}

    def after_restore(self) -> None:
        """This is called once a checkpoint has been copied into the `state`."""

    def finding(self) -> str | None:
        """Returns a phrase that names what it has found in the capture and corrected, if anything."""
        return None
