"""Pose refinement: a small rigid correction for each training photo's camera."""

import torch
from torch import Tensor

from nht_nerfstudio.render.cameras import EXPONENTIAL_MAPS
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.training.extensions.base import Extension
from nht_nerfstudio.training.schedule import Schedule


class PoseRefinement(Extension):
    """The parameter is [photos, 6]: a translation and a rotation vector, as nerfstudio's camera optimiser has them."""

    def __init__(self, schedule: Schedule, photos: int, device: torch.device) -> None:
        self._schedule = schedule
        self._tangents = torch.zeros(photos, 6, device=device, requires_grad=True)
        super().__init__(poses=self._tangents)

    def adjust_view(self, view: View, photo: int) -> View:
        correction = EXPONENTIAL_MAPS[self._schedule.recipe.refine_poses](self._tangents[photo : photo + 1])[0]
        rotation = correction[:, :3] @ view.camera_to_world[:, :3]
        position = view.camera_to_world[:, 3:] + correction[:, 3:]
        return View(view.ray_grid, torch.cat([rotation, position], dim=1))

    def regulariser(self) -> Tensor:
        recipe = self._schedule.recipe
        shift = self._tangents[:, :3].norm(dim=1).mean()
        turn = self._tangents[:, 3:].norm(dim=1).mean()
        return recipe.pose_shift_weight * shift + recipe.pose_turn_weight * turn

    def learning_rates(self, step: int) -> dict[str, float]:
        if not self._schedule.geometry_learns(step):
            return {}
        return {"poses": self._schedule.recipe.poses_lr * self._schedule.decay(step)}
