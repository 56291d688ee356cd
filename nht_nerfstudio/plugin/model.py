"""The model: a scene behind the interface that nerfstudio draws and scores through."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from nerfstudio.cameras.cameras import Cameras
from nerfstudio.cameras.rays import RayBundle
from nerfstudio.data.scene_box import OrientedBox
from nerfstudio.model_components import renderers
from nerfstudio.models.base_model import Model
from nerfstudio.utils.colormaps import apply_colormap, apply_depth_colormap
from torch import Tensor

from nht_nerfstudio.corrections.look import Look
from nht_nerfstudio.evaluation.fitting import fitted_render
from nht_nerfstudio.evaluation.lpips import Lpips
from nht_nerfstudio.plugin.model_settings import ModelSettings
from nht_nerfstudio.plugin.query_controls import QueryFolder
from nht_nerfstudio.plugin.viewer_controls import DisplayFolder
from nht_nerfstudio.plugin.workarounds.cameras import is_of_photo, pixel_angle
from nht_nerfstudio.plugin.workarounds.opening_view import OpeningView
from nht_nerfstudio.plugin.workarounds.outputs import with_unsigned_normals
from nht_nerfstudio.plugin.workarounds.viewer import SplatExportButton
from nht_nerfstudio.render.cameras import view_from_camera
from nht_nerfstudio.run.looks import Looks
from nht_nerfstudio.scene.rays import draw_rays
from nht_nerfstudio.scene.scene import Scene, draw, subset, supersampled_view
from nht_nerfstudio.scene.supersampling import averaged_outputs
from nht_nerfstudio.training.photometric import colour_matched, compare


@dataclass
class NHTModelConfig(ModelSettings):
    """The scene's make-up and its training. Times are fractions of --max-num-iterations."""

    _target: type = field(default_factory=lambda: NHTModel)


class _ImagePair(NamedTuple):
    """A render and the photo that it is scored against."""

    render: Tensor
    """[3, H, W]"""
    photo: Tensor
    """[3, H, W]"""
    mask: Tensor | None
    """[H, W] the pixels that are in the photo's mask and have a ray. None stands for all pixels."""


class NHTModel(Model):
    """Draws `scene`, which the trainer or a checkpoint supplies.

    Drawing changes no state, because the viewer may cancel it at any line.
    """

    config: NHTModelConfig

    def populate_modules(self) -> None:
        self._recipe = self.config.recipe()
        self.scene: Scene | None = None
        self.looks: Looks | None = None
        """The exposures of the capture's own cameras. Any other camera sees the scene's steady exposure."""
        self._lpips = Lpips()
        self.opening_view = OpeningView(self._loaded_scene)
        # The viewer shows the names of these two attributes as the titles of their folders.
        self.NHT = DisplayFolder(self._recipe.latents)
        self.Semantics: QueryFolder | None = None
        if self._recipe.semantic_head:
            self.offer_queries()
        self.splat_export_button = SplatExportButton()
        # The viewer spends time on any camera optimiser that it finds, even on one that is off.
        if self._recipe.refine_poses != "off":
            self.camera_optimizer = self.config.camera_optimizer.setup(num_cameras=self.num_train_data, device="cpu")

    def offer_queries(self) -> None:
        """Adds the viewer's controls for a semantic head, and its outputs."""
        self.Semantics = self.Semantics or QueryFolder(self._loaded_scene, self.config.text_weights)

    def show_refined_poses(self, learnt: Tensor | None) -> None:
        """Shares a run's pose corrections [C, 6] with nerfstudio's camera optimiser, where its tools look for them."""
        optimizer = getattr(self, "camera_optimizer", None)
        if optimizer is not None and learnt is not None and optimizer.pose_adjustment.shape == learnt.shape:
            optimizer.pose_adjustment.data = learnt

    def get_param_groups(self) -> dict[str, list[torch.nn.Parameter]]:
        """Returns no groups. Densification replaces the parameters, so the run keeps its own optimisers."""
        return {}

    def get_outputs(self, camera: Cameras | RayBundle) -> dict[str, Tensor]:
        if isinstance(camera, RayBundle):
            return self.get_outputs_for_camera_ray_bundle(camera)
        return self.get_outputs_for_camera(camera)

    def get_outputs_for_camera_ray_bundle(self, camera_ray_bundle: RayBundle) -> dict[str, Tensor]:
        """Renders a bundle of any shape. Its rays need not come from one camera."""
        rays = camera_ray_bundle.to(self.device)
        origins = rays.origins.reshape(-1, 3)
        directions = rays.directions.reshape(-1, 3)
        outputs = draw_rays(self._loaded_scene(), origins, directions, pixel_angle(rays))
        return with_unsigned_normals({name: values.view(*rays.shape, -1) for name, values in outputs.items()})

    def get_outputs_for_camera(self, camera: Cameras, obb_box: OrientedBox | None = None) -> dict[str, Tensor]:
        scene = self._loaded_scene()
        if obb_box is not None:
            scene = subset(scene, obb_box.within(scene.primitives.centres).reshape(-1))
        look = Look()
        if self.looks is not None and is_of_photo(camera):
            look = self.looks.of_pose(camera.camera_to_worlds)
        # The viewer draws small pictures to save time, and semantic labels have no mean.
        if self.opening_view.has_viewer or self.Semantics is not None:
            view, rays = view_from_camera(camera, self.device), 1
        else:
            view, rays = supersampled_view(scene, camera)
        renderer = draw if self.Semantics is None else self.Semantics.draw
        outputs = self.NHT.controls.draw_outputs(scene, look.view(view), renderers.BACKGROUND_COLOR_OVERRIDE, renderer)
        has_background = scene.background is not None or renderers.BACKGROUND_COLOR_OVERRIDE is not None
        outputs["rgb"] = look.colours(outputs, has_background)
        return with_unsigned_normals(averaged_outputs(outputs, rays))

    def get_rgba_image(self, outputs: dict[str, Tensor], output_name: str = "rgb") -> Tensor:
        """Returns the image with straight alpha. A learnt background is part of the picture, and stays in it."""
        rgb = outputs[output_name]
        alpha = outputs["accumulation"]
        if self.scene is not None and self.scene.background is not None:
            premultiplied = rgb - (1 - alpha) * rgb.new_tensor(self.scene.background)
            rgb = premultiplied / alpha.clamp(min=1e-4)
        return torch.cat([rgb.clamp(0, 1), alpha], dim=-1)

    def get_loss_dict(self, outputs: dict[str, Tensor], batch: dict[str, Any], metrics_dict: Any = None) -> dict:
        """Returns the loss that is logged for a held-out photo. training/loss.py has the loss that trains."""
        pair = self._image_pair(outputs, batch)
        return {"image": compare(pair.render, pair.photo, pair.mask, self._recipe.ssim_weight).loss}

    def get_image_metrics_and_images(
        self, outputs: dict[str, Tensor], batch: dict[str, Any]
    ) -> tuple[dict[str, float], dict[str, Tensor]]:
        pair = self._image_pair(outputs, batch)
        accumulation = outputs["accumulation"]
        counted = accumulation if pair.mask is None else accumulation[pair.mask]
        metrics = self._image_scores(pair)
        view = view_from_camera(batch["camera"], self.device)
        fitted = fitted_render(self._loaded_scene(), view, pair.photo, pair.mask, pair.render)
        metrics["fitted_psnr"] = float(compare(fitted, pair.photo, pair.mask).psnr)
        metrics["accumulation"] = float(counted.mean().nan_to_num())
        images = {
            "img": torch.cat([pair.photo, pair.render], dim=2).permute(1, 2, 0),
            "accumulation": apply_colormap(accumulation),
            "depth": apply_depth_colormap(outputs["depth"], accumulation=accumulation),
            "normals": outputs["normals"],
        }
        return metrics, images

    def _loaded_scene(self) -> Scene:
        assert self.scene is not None, "The model has no scene until it trains or loads a checkpoint."
        return self.scene

    def _image_pair(self, outputs: dict[str, Tensor], batch: dict[str, Any]) -> _ImagePair:
        mask = batch["mask"][..., 0].to(self.device) if "mask" in batch else None
        ray_grid = view_from_camera(batch["camera"], self.device).ray_grid
        return _ImagePair(
            render=outputs["rgb"].permute(2, 0, 1),
            photo=batch["image"].to(self.device).permute(2, 0, 1),
            mask=ray_grid.restrict(mask),
        )

    def _image_scores(self, pair: _ImagePair) -> dict[str, float]:
        render, photo, mask = pair
        comparison = compare(render, photo, mask)
        scores = {"psnr": float(comparison.psnr), "ssim": float(comparison.ssim)}
        if self._recipe.correct_exposure:
            scores["cc_psnr"] = float(compare(colour_matched(render, photo, mask), photo, mask).psnr)
        if self.config.lpips:
            if mask is not None:
                render = render * mask
                photo = photo * mask
            if (lpips := self._lpips(render, photo)) is not None:
                scores["lpips"] = lpips
        return scores
