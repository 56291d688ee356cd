"""The pipeline: the capture and the model, as ns-train, ns-eval, ns-render and ns-viewer open them."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from nerfstudio.pipelines.base_pipeline import VanillaPipeline, VanillaPipelineConfig
from torch import Tensor

from nht_nerfstudio.console import say, warn
from nht_nerfstudio.errors import exit_on_input_error
from nht_nerfstudio.formats.checkpoint import parse_checkpoint
from nht_nerfstudio.plugin.datamanager import NHTDataManager, NHTDataManagerConfig
from nht_nerfstudio.plugin.model import NHTModel, NHTModelConfig
from nht_nerfstudio.plugin.workarounds.devices import device_for_tool
from nht_nerfstudio.plugin.workarounds.ffmpeg import offer_ffmpeg
from nht_nerfstudio.plugin.workarounds.out_of_memory import explain_running_out
from nht_nerfstudio.plugin.workarounds.viewer import choose_decoder_engine
from nht_nerfstudio.render.cameras import view_from_camera
from nht_nerfstudio.run.looks import Looks
from nht_nerfstudio.run.resuming import is_placed_by
from nht_nerfstudio.semantics.scores import feature_scores


@dataclass
class NHTPipelineConfig(VanillaPipelineConfig):
    """The data and the model."""

    _target: type = field(default_factory=lambda: NHTPipeline)
    datamanager: NHTDataManagerConfig = field(default_factory=NHTDataManagerConfig)
    model: NHTModelConfig = field(default_factory=NHTModelConfig)


class NHTPipeline(VanillaPipeline):
    """Training opens it with the test mode "val", and the tools with "test" or "inference"."""

    datamanager: NHTDataManager
    model: NHTModel

    def __init__(self, config: NHTPipelineConfig, device: torch.device | str, test_mode: str = "val", **_: Any) -> None:
        device = device_for_tool(device)
        if test_mode == "inference":
            # Every ns-* command imports this module, and most of them have no need of baking.
            from nht_nerfstudio.plugin.workarounds.splat_export import as_splat_model

            config = replace(config, model=as_splat_model(config.model))
        with exit_on_input_error():
            super().__init__(config, device, test_mode)
        if test_mode != "val":
            offer_ffmpeg()
            explain_running_out()

    def load_pipeline(self, loaded_state: dict[str, Any], step: int) -> None:
        checkpoint = parse_checkpoint(loaded_state, step, self.device)
        self.model.scene = checkpoint.scene
        if checkpoint.scene.head is not None:
            self.model.offer_queries()
        self.datamanager.show_photos_as(checkpoint.scene)
        if not is_placed_by(checkpoint.scene, self.datamanager.to_capture):
            self.datamanager.place_as(checkpoint.scene)
            warn(
                "The capture has changed since this run. If photos were deleted or added, others may now be held out. "
                "If the poses were found anew, the cameras and the scene no longer line up."
            )
        self.show_corrections(checkpoint.state)
        choose_decoder_engine(checkpoint.scene)

    def show_corrections(self, state: dict[str, Tensor]) -> None:
        """Gives the model what a run has learnt of each photo."""
        self.model.show_refined_poses(state.get("poses"))
        self.model.looks = Looks(state, self.datamanager.train_dataset.files, self.datamanager.eval_dataset.files)

    def get_average_eval_image_metrics(self, *args: Any, **kwargs: Any) -> dict[str, float]:
        if not self.datamanager.capture.held_out:
            say("This run held no photo out, so these scores are of photos that it trained on.")
        with exit_on_input_error():
            return super().get_average_eval_image_metrics(*args, **kwargs) | self._feature_scores()

    def _feature_scores(self) -> dict[str, float]:
        """Returns the semantic head's mean scores over the held-out photos that have a feature map.

        They cannot be among the model's scores, because the stock loop needs the same scores from every photo.
        """
        scene = self.model.scene
        if scene is None or scene.head is None or scene.head.codes is not None:  # An added head has no maps.
            return {}
        dataset = self.datamanager.eval_dataset
        feature_maps = self.datamanager.capture.feature_maps
        per_photo = []
        for index, path in enumerate(dataset.image_filenames):
            target = feature_maps.get(path)
            if target is None:
                continue
            view = view_from_camera(dataset.cameras[index], self.device)
            if scores := feature_scores(scene, view, target, feature_maps.basis, dataset.files.mask(index)):
                per_photo.append(scores)
        if not per_photo:
            return {}
        return {name: sum(scores[name] for scores in per_photo) / len(per_photo) for name in per_photo[0]}
