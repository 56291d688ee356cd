"""The interface by which an optional part of training joins the step."""

from typing import NamedTuple

from torch import Tensor

from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.render.ray_grid import View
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


class Extension:
    """An optional part of training. It overrides the hooks that it needs, and `Fit.step` calls them in the order below.

    Args:
        parameters: The leaves that it learns, by their names in a checkpoint. The optimiser changes them in place.
    """

    def __init__(self, **parameters: Tensor) -> None:
        self.parameters = parameters

    def adjust_view(self, view: View, photo: int) -> View:
        """Returns the view to render for that training photo."""
        return view

    def adjust_primitives(self, primitives: Primitives, step: int) -> Primitives:
        """Returns the primitives to render at that step, row for row."""
        return primitives

    def needs_hidden_layer(self, example: Example) -> bool:
        """Tells whether `loss_terms` will read the decoder's last hidden layer."""
        return False

    def needs_surface(self, batch: Batch) -> bool:
        """Tells whether a later hook will read the render's depth or normals."""
        return False

    def adjust_render(self, render: Render, photo: int) -> Render:
        """Returns the render to compare with that training photo."""
        return render

    def pixel_weights(self, render: Render, batch: Batch) -> Tensor | None:
        """Returns factors [H, W] on how much each pixel counts, in every loss and in densification."""
        return None

    def loss_terms(self, render: Render, batch: Batch) -> dict[str, Tensor]:
        """Returns weighted terms to add to the photo's loss."""
        return {}

    def regulariser(self) -> Tensor | None:
        """Returns a loss that counts once in a step, however many photos the step has."""
        return None

    def learning_rates(self, step: int) -> dict[str, float]:
        """Returns the rate of each of the parameters that learns at that step."""
        return {}

    def after_update(self) -> None:
        """This is called once the optimisers have stepped."""
