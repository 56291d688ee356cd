"""How a step finds its gradients. This way goes through autograd, and serves every device and every extension."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.training import ranks
from nht_nerfstudio.training.extensions.base import Batch, Extension
from nht_nerfstudio.training.forward import Render, render
from nht_nerfstudio.training.global_adam import GlobalAdam
from nht_nerfstudio.training.loss import Loss, photo_loss
from nht_nerfstudio.training.recipe import Recipe


class Gradients(NamedTuple):
    """Each tensor is summed over this rank's photos of a step."""

    primitives: list[Tensor | None]
    """One entry for each field of `Primitives`."""
    others: dict[str, Tensor]
    """The gradients of the decoder and of the extensions' parameters."""
    fault: Tensor
    """A scalar that is more than 0 if the loss, or any of the `others`, is not finite."""
    are_finite: bool = False
    """Whether those of the primitives are known to be finite."""


class Descent(ABC):
    """`Fit` calls `render` and `backward` for each photo of a step, and then `gradients`."""

    @abstractmethod
    def render(self, view: View, batch: Batch, with_rays: bool) -> Render:
        """`with_rays` asks the backward pass for the gradients by the rays and by the colours."""

    @abstractmethod
    def backward(self, rendered: Render, batch: Batch) -> Loss:
        """Adds the photo's part to the gradients, and fills in the render's statistics."""

    @abstractmethod
    def gradients(self) -> Gradients: ...


class TorchDescent(Descent):
    """Serves one step, of so many `views` on all ranks. The scene's decoder is the leaf that `adam` holds."""

    def __init__(
        self, scene: Scene, recipe: Recipe, extensions: Sequence[Extension], adam: GlobalAdam, views: int
    ) -> None:
        self._scene = replace(scene, primitives=scene.primitives.map(lambda tensor: tensor.detach().requires_grad_()))
        self._recipe = recipe
        self._extensions = extensions
        self._adam = adam
        self._views = views
        self._summed_loss = scene.decoder.new_zeros(())

    def render(self, view: View, batch: Batch, with_rays: bool) -> Render:
        scene = self._scene
        for extension in self._extensions:
            scene = replace(scene, primitives=extension.adjust_primitives(scene.primitives, batch.step))
        with_surface = any(extension.needs_surface(batch) for extension in self._extensions)
        rendered = render(scene, view, batch.target.background, with_surface, with_rays)
        for extension in self._extensions:
            rendered = extension.adjust_render(rendered, batch)
        if with_rays:
            rendered.colours.retain_grad()
        return rendered

    def backward(self, rendered: Render, batch: Batch) -> Loss:
        loss = photo_loss(rendered, batch.target, self._recipe)
        for extension in self._extensions:
            loss.terms.update(extension.loss_terms(rendered, batch))
        total = loss.total
        total.backward(total.new_full((), 1 / self._views))
        self._summed_loss += total.detach()
        return loss.detached()

    def gradients(self) -> Gradients:
        for extension in self._extensions:
            if (regulariser := extension.regulariser()) is not None:
                (regulariser / ranks.rank_count()).backward()
        others = self._adam.take_gradients()
        fault = ~sum((gradient.sum() for gradient in others.values()), self._summed_loss).isfinite()
        return Gradients([leaf.grad for leaf in self._scene.primitives], others, fault.float())
