"""Fits a photo's exposure and camera to a frozen scene, so that its score tells of the scene alone."""

import math

import torch
from torch import Tensor

from nht_nerfstudio.corrections.camera import CAMERA_SIZE, camera_equations, corrected_view
from nht_nerfstudio.corrections.exposure import EXPOSURE_SIZE, WHITE, exposed, exposure_equations
from nht_nerfstudio.corrections.least_squares import damped_solve
from nht_nerfstudio.corrections.look import Look
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.scene import Scene, draw
from nht_nerfstudio.training.forward import render
from nht_nerfstudio.training.photometric import compare

_PIXELS = 8000
_MOST_ROUNDS = 12
# The fit ends when a round lowers the squared error by less than this share.
_LEAST_GAIN = 0.002
_DAMPING = 0.01
# The equations of a squared error understate its curvature.
_CAMERA_STEP = 0.7


def fitted_render(scene: Scene, view: View, photo: Tensor, mask: Tensor | None, unfitted: Tensor) -> Tensor:
    """Returns the render [3, H, W] with the fitted look, or the `unfitted` one if that is closer to the photo."""
    look = fit_look(scene, view, photo, mask)
    fitted = look.colours(draw(scene, look.view(view)), scene.background is not None).permute(2, 0, 1)
    return min(unfitted, fitted, key=lambda image: float(compare(image, photo, mask).mse))


def fit_look(scene: Scene, view: View, photo: Tensor, mask: Tensor | None) -> Look:
    """Takes Gauss-Newton steps on some of the photo's pixels [3, H, W]."""
    stride = max(1, min(round(math.sqrt(photo[0].numel() / _PIXELS)), *photo.shape[1:]))
    some = slice(stride // 2, None, stride)
    pose = view.camera_to_world.detach().clone().requires_grad_()  # The backward pass needs a leaf to go to.
    view = View(view.ray_grid.subgrid(stride, some.start, some.start), pose)
    photo = photo[:, some, some]
    weights = torch.ones_like(photo[0]) if mask is None else mask[some, some].float()
    background = None if scene.background is None else photo.new_tensor(scene.background)

    exposure, camera = photo.new_zeros(EXPOSURE_SIZE), photo.new_zeros(CAMERA_SIZE)
    best, least_error = Look(), math.inf
    for _ in range(_MOST_ROUNDS):
        with torch.enable_grad():
            rendered = render(scene, corrected_view(view, camera), background, with_ray_gradients=True)
        colours = rendered.colours.detach()
        cover = None if background is None else rendered.accumulation.detach()
        counted = (photo < WHITE) * (weights if cover is None else weights * cover)
        matrix, vector, _ = exposure_equations(exposed(colours, exposure, cover), photo, counted)
        exposure = exposure + damped_solve(matrix, vector, _DAMPING)
        residuals = (exposed(colours, exposure, cover).clamp(0, 1) - photo) * weights
        error = float(residuals.square().sum())
        if not error < (1 - _LEAST_GAIN) * least_error:
            break
        best, least_error = Look(exposure, camera), error
        if view.ray_grid.origins is None:
            rendered.colours.backward(residuals)
            assert rendered.v_rays is not None and rendered.v_rays.planes is not None
            equations = camera_equations(rendered.view.ray_grid, rendered.v_rays.planes, residuals, residuals)
            camera = camera + _CAMERA_STEP * damped_solve(*equations, _DAMPING)
    return best
