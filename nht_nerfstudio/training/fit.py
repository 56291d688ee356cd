"""A training run: the parameters, their optimisers, and the step that advances them.

The algorithm is that of NHT (https://arxiv.org/abs/2604.01204), section 5.1.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from nht_nerfstudio.console import warn
from nht_nerfstudio.errors import InputError, is_card_full
from nht_nerfstudio.primitives import TENSOR_NAMES
from nht_nerfstudio.render.native import runs_cuda_kernels
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.stereo.free_space import FreeSpace
from nht_nerfstudio.stereo.thumbnail import Points
from nht_nerfstudio.training import ranks
from nht_nerfstudio.training.descent import Descent, Gradients, TorchDescent
from nht_nerfstudio.training.example import Example, Subgrid, Target
from nht_nerfstudio.training.extensions.base import Batch, Extension
from nht_nerfstudio.training.extensions.blur import MotionBlur
from nht_nerfstudio.training.extensions.cameras import CameraRefinement
from nht_nerfstudio.training.extensions.depth import DepthPrior
from nht_nerfstudio.training.extensions.directions import DirectionPrior
from nht_nerfstudio.training.extensions.dropout import Dropout
from nht_nerfstudio.training.extensions.exposure import ExposureCorrection
from nht_nerfstudio.training.extensions.per_photo import Passes
from nht_nerfstudio.training.extensions.poses import PoseRefinement
from nht_nerfstudio.training.extensions.semantic import SemanticHead
from nht_nerfstudio.training.extensions.steady_exposure import SteadyExposure
from nht_nerfstudio.training.extensions.surfaces import SurfaceLosses
from nht_nerfstudio.training.extensions.transients import TransientMasks
from nht_nerfstudio.training.fog import STEPS_PER_LIMIT, clear_floaters, clear_fog, limit_sizes
from nht_nerfstudio.training.global_adam import GlobalAdam
from nht_nerfstudio.training.loss import Loss
from nht_nerfstudio.training.native_descent import NativeDescent
from nht_nerfstudio.training.optimiser import PrimitiveAdam
from nht_nerfstudio.training.primitive_update import primitive_update
from nht_nerfstudio.training.randomness import Stream, generator_for, pixel_offsets
from nht_nerfstudio.training.schedule import EMA_DECAY, Schedule
from nht_nerfstudio.training.strategies.table import strategy_for
from nht_nerfstudio.training.units import Units

# A run whose card is full drops this share of its primitives, at most so many times.
_DROPPED_FOR_ROOM = 0.2
_MAX_ROOMS_MADE = 4


class Fit:
    """Trains a copy of a scene.

    Args:
        start: The scene to start from.
        schedule: The recipe and the length of the run.
        units: The lengths that the recipe's constants refer to.
        seed: Decides every random draw.
        photos: The number of training photos.
        trained_photos: How many of them an epoch visits, if some are left out.
        camera_centres: [C, 3] where their cameras are. Without them, no fog is cleared.
        free_space: What the photos have seen through. Without it, no floaters are cleared.
        seed_points: The capture's own. A scene whose cameras have been corrected is put back on them at the end.
        sparsity: From 0 for photos that overlap well, to 1 for those that hardly do. It scales the dropout.
        feature_basis: [components, K] for feature maps that are reduced to principal components.
    """

    def __init__(
        self,
        start: Scene,
        schedule: Schedule,
        units: Units,
        *,
        seed: int,
        photos: int,
        trained_photos: int | None = None,
        camera_centres: Tensor | None = None,
        free_space: FreeSpace | None = None,
        seed_points: Points | None = None,
        sparsity: float = 0.0,
        feature_basis: Tensor | None = None,
    ) -> None:
        self.schedule = schedule
        self.units = units
        self.seed = seed
        self._epoch_photos = trained_photos or photos
        self._seed_points = seed_points
        self._camera_centres = None
        if camera_centres is not None and schedule.recipe.clear_fog:
            self._camera_centres = camera_centres.to(start.decoder.device)
        self._free_space = free_space if schedule.recipe.clear_floaters else None
        self._primitive_adam = PrimitiveAdam(start.primitives)
        head = start.head
        if head is not None:
            head = head._replace(matrix=head.matrix.clone(), moments=head.moments.clone())
        self.scene = replace(
            start, primitives=self._primitive_adam.primitives, decoder=start.decoder.clone(), head=head
        )
        """The scene as it stands, with the averaged decoder and head. It shares memory with the run."""

        self._decoder = start.decoder.clone().requires_grad_()
        self._extensions = self._make_extensions(photos, sparsity, feature_basis)
        parameters = {name: leaf for extension in self._extensions for name, leaf in extension.parameters.items()}
        has_muon = schedule.recipe.decoder_muon and start.appearance.textured
        muon = {"decoder": start.appearance.network} if has_muon else None
        self._global_adam = GlobalAdam({"decoder": self._decoder, **parameters}, muon)
        self._strategy = strategy_for(schedule.recipe)(self._primitive_adam, schedule, seed, photos)

        self.steps_natively = start.appearance.textured and all(extension.is_native for extension in self._extensions)
        """Whether a CPU's step of one photo does without autograd."""
        self._native_descent: NativeDescent | None = None

        self._rooms_made = 0
        self.skipped_in_a_row = start.decoder.new_zeros(())
        """How many of the latest steps were skipped because their loss or a gradient was not finite."""
        self.skipped_in_all = start.decoder.new_zeros(())

    def step(self, step: int, *examples: Example) -> Loss:
        """Descends on the mean loss of the examples of all ranks. Returns the loss of this rank's last example."""
        views = len(examples) * ranks.rank_count()
        epoch = step * views // self._epoch_photos
        while (descent := self._descent_if_it_fits(step, epoch, examples)) is None:
            self._make_room()
        loss, gradients = descent
        self._update(step, gradients)
        del descent, gradients  # Densification needs their memory.
        self._densify(step, views)
        if (step + 1) * views // self._epoch_photos > epoch:
            for extension in self._extensions:
                extension.after_epoch()
        if step == self.schedule.steps - 1:
            for extension in self._extensions:
                extension.after_last_step(self.scene)
        return loss

    def subgrid_at(self, step: int, photo: int) -> Subgrid:
        """Chooses the step's pixels: every nth of every nth row. Each photo takes all n² offsets before any repeats."""
        stride = self.schedule.pixel_stride(step)
        cycle, turn = divmod(step * ranks.rank_count() // self._epoch_photos, stride**2)
        top, left = divmod(pixel_offsets(self.seed, cycle, photo, stride**2)[turn], stride)
        return Subgrid(stride, top, left)

    @torch.no_grad()
    def trained_view(self, example: Example) -> View:
        """Returns a training photo's view with the correction that the run has learnt for it, if any."""
        return self._adjusted(example.view, example.photo)

    def trained_target(self, colours: Tensor, target: Target, photo: int) -> Target:
        """Returns what a render's colours [3, H, W] are held to: the photo at the scene's exposure, less passers-by."""
        for extension in self._extensions:
            target = extension.adjust_target(colours.detach(), target, photo)
        return target

    def findings(self) -> list[str]:
        """Returns a phrase for each fault of the capture that the run is correcting."""
        return [finding for extension in self._extensions if (finding := extension.finding())]

    def state(self) -> dict[str, Tensor]:
        """Returns what a run needs besides `scene` to go on exactly where it was. It shares memory with the run."""
        measured = {name: tensor for extension in self._extensions for name, tensor in extension.state().items()}
        return {**self._strategy.state(), **self._global_adam.state(), **self._primitive_adam.state(), **measured}

    def restore(self, state: dict[str, Tensor]) -> None:
        """Takes up a `state`, in a run that was started from the `scene` of the same moment. It takes all or none."""
        own = self.state()
        # What was measured of each photo is of no use to a run that has been given more photos, or fewer.
        measured = {name: own[name] for extension in self._extensions for name in extension.state()}
        state = state | {name: fresh for name, fresh in measured.items() if len(state.get(name, fresh)) != len(fresh)}
        for name, tensor in own.items():
            if name not in state or state[name].shape != tensor.shape:
                raise InputError(f"its training state lacks '{name}', or has it in another shape")
        for name in state:
            if name not in own:
                raise InputError(f"it has learnt '{name}', which this run would drop")
        for name, tensor in own.items():
            tensor.copy_(state[name])
        for extension in self._extensions:
            extension.after_restore()

    def release(self) -> None:
        """Frees the optimiser's moments and the depth maps. No step can follow."""
        self._primitive_adam.release()
        self._free_space = None
        self._native_descent = None

    def _make_extensions(self, photos: int, sparsity: float, feature_basis: Tensor | None) -> list[Extension]:
        """This is the one place at which the optional parts of training plug in."""
        corrections = self._make_corrections(photos, sparsity)
        extensions: list[Extension] = []
        if self.schedule.recipe.normal_weight or self.schedule.recipe.distortion_weight:
            extensions.append(SurfaceLosses(self.schedule))
        if self.scene.head is not None:
            length = self.units.feature_length
            extensions.append(
                SemanticHead(self.schedule, self._decoder, self.scene.head, feature_basis, length, self.seed)
            )
        if self.schedule.recipe.direction_weight and self.scene.appearance.textured:
            exposure = next((one for one in corrections if isinstance(one, SteadyExposure)), None)
            extensions.append(DirectionPrior(self.schedule, self._decoder, self.seed, exposure))
        if self.schedule.recipe.depth_weight:
            extensions.append(DepthPrior(self.schedule))
        if rate := max(sparsity * self.schedule.recipe.dropout, self.schedule.recipe.least_dropout):
            extensions.append(Dropout(self.schedule, rate, self.seed))
        if self.schedule.recipe.correct_exposure:
            extensions.append(ExposureCorrection(self.schedule, photos, self._decoder.device))
        if self.schedule.recipe.refine_poses != "off":
            extensions.append(PoseRefinement(self.schedule, photos, self._decoder.device))
        return extensions + corrections

    def _make_corrections(self, photos: int, sparsity: float) -> list[Extension]:
        """The exposure comes before the passers-by, so that a photo that is only darker is not taken for one."""
        recipe = self.schedule.recipe
        epochs = self.schedule.steps * ranks.rank_count() / self._epoch_photos
        passes = Passes(photos, epochs, self._decoder.device)
        corrections: list[Extension] = []
        if recipe.steady_exposure:
            corrections.append(SteadyExposure(passes))
        if recipe.refine_cameras:
            corrections.append(CameraRefinement(passes, self._seed_points))
        if recipe.ignore_transients:
            corrections.append(TransientMasks(passes, is_sparse=sparsity > 0))
        if recipe.model_blur:
            corrections.append(MotionBlur(passes, self._adjusted))
        return corrections

    def _descent_if_it_fits(self, step: int, epoch: int, examples: Sequence[Example]) -> tuple[Loss, Gradients] | None:
        """Returns None if the card is full and fewer primitives may help. Ranks must agree, so they cannot try that."""
        try:
            return self._descent(step, epoch, examples)
        except RuntimeError as error:
            if not is_card_full(error) or ranks.rank_count() > 1 or self._rooms_made == _MAX_ROOMS_MADE:
                raise
        return None

    def _make_room(self) -> None:
        """Drops the faintest primitives for good. How many tiles they touch, or what else runs, is not known ahead."""
        self._rooms_made += 1
        self._global_adam.take_gradients()
        opacities = self._primitive_adam.primitives.opacities.nan_to_num(-math.inf)
        faintest = opacities.topk(int(_DROPPED_FOR_ROOM * len(opacities)), largest=False).indices
        self._strategy.prune(torch.zeros_like(opacities, dtype=torch.bool).index_fill_(0, faintest, True))
        self._follow_primitives()
        self.schedule.recipe.max_primitives = len(self.scene)
        warn(f"The card has run out of memory, so the run goes on with at most {len(self.scene):,} primitives.")

    def _descent(self, step: int, epoch: int, examples: Sequence[Example]) -> tuple[Loss, Gradients]:
        """Returns the loss of the last example, and the gradients of all."""
        descent = self._choose_descent(views=len(examples) * ranks.rank_count())
        for example in examples:
            batch = self._batch(step, epoch, example)
            with_rays = any(extension.needs_ray_gradients(batch) for extension in self._extensions)
            rendered = descent.render(self._adjusted(batch.target.view, example.photo), batch, with_rays)
            batch = batch._replace(target=self.trained_target(rendered.colours, batch.target, example.photo))
            self._strategy.step_pre_backward(rendered, batch.target)
            loss = descent.backward(rendered, batch)
            self._strategy.step_post_backward(rendered)
            with torch.no_grad():
                for extension in self._extensions:
                    extension.after_backward(self.scene, rendered, batch)
        return loss, self._exchange(descent.gradients(), step, epoch)

    def _choose_descent(self, views: int) -> Descent:
        """Both kinds draw with the decoder's own weights, in place of their average."""
        recipe = self.schedule.recipe
        if not self.steps_natively or views > 1 or runs_cuda_kernels(self._decoder):
            scene = replace(self.scene, decoder=self._decoder)
            return TorchDescent(scene, recipe, self._extensions, self._global_adam, views)
        if self._native_descent is None:
            self._native_descent = NativeDescent(replace(self.scene, decoder=self._decoder), recipe, self._extensions)
        return self._native_descent

    def _batch(self, step: int, epoch: int, example: Example) -> Batch:
        subgrid = self.subgrid_at(step, example.photo)
        part = example.at(subgrid)
        background = None
        if self.schedule.recipe.draw_background:
            if self.scene.background is None:
                part = part.without_background()
            elif part.pixels.shape[2] == 4:
                # Against a colour that keeps changing, only the right opacity gives the right picture.
                background = torch.rand(3, generator=generator_for(self.seed, step, Stream.BACKGROUND))
            else:
                background = torch.tensor(part.backdrop or self.scene.background)
        batch = Batch(step, example, subgrid, Target.of(part, self._decoder.device, background), epoch)
        for extension in self._extensions:
            batch = extension.adjust_batch(batch)
        return batch

    def _adjusted(self, view: View, photo: int) -> View:
        for extension in self._extensions:
            view = extension.adjust_view(view, photo)
        return view

    def _exchange(self, gradients: Gradients, step: int, epoch: int) -> Gradients:
        """Drops the gradients of what is frozen. Sums the rest, and this step's statistics, over the ranks."""
        learning = self.schedule.primitive_rates(step)
        by_name = zip(TENSOR_NAMES, gradients.primitives, strict=True)
        of_primitives = [gradient if name in learning else None for name, gradient in by_name]
        present = [gradient for gradient in of_primitives if gradient is not None]
        measured = [tensor for extension in self._extensions for tensor in extension.sums(epoch)]
        ranks.sum_over_ranks([gradients.fault, *self._strategy.this_step, *gradients.others.values(), *measured])
        ranks.sum_seen_rows_over_ranks(present, seen=self._strategy.this_step.weights)
        return gradients._replace(primitives=of_primitives)

    def _update(self, step: int, gradients: Gradients) -> None:
        """Steps both optimisers, unless anything is not finite. That is decided on the device, with no waiting."""
        visible = self._strategy.this_step.weights if self.schedule.recipe.sparse_updates else None
        update = primitive_update(self.schedule, self.units, self.seed, step)
        skipped = self._primitive_adam.step(
            gradients.primitives, update, visible, gradients.fault > 0, gradients.are_finite
        )
        self._global_adam.step(gradients.others, self._global_rates(step), skipped)
        self.skipped_in_a_row.add_(1).mul_(skipped)
        self.skipped_in_all += skipped

        # NHT, equation 6: the exponential moving average of the decoder's weights.
        self.scene.decoder.lerp_(self._decoder.detach(), 1 - EMA_DECAY)
        for extension in self._extensions:
            extension.after_update()

    def _densify(self, step: int, views: int) -> None:
        if self.schedule.refines(step):
            self._native_descent = None  # Densification needs its memory.
        if self._camera_centres is not None and self.schedule.refines(step):
            clear_fog(self._primitive_adam.primitives, self._camera_centres)
        if self._camera_centres is not None and step % STEPS_PER_LIMIT == 0 and self.schedule.geometry_learns(step):
            limit_sizes(self._primitive_adam.primitives, self._camera_centres)
        if self._free_space is not None and self.schedule.clears_floaters(step):
            is_floater = clear_floaters(self._primitive_adam.primitives, self._free_space)
            if not self.schedule.refines(step):  # Densification would have replaced them.
                self._strategy.prune(is_floater)
        self._strategy.step_post_update(step, views)
        self._follow_primitives()

    def _follow_primitives(self) -> None:
        """The optimiser has new tensors once primitives have been added or dropped."""
        if self.scene.primitives is not self._primitive_adam.primitives:
            self.scene = replace(self.scene, primitives=self._primitive_adam.primitives)
            self._native_descent = None

    def _global_rates(self, step: int) -> dict[str, float]:
        rates = {"decoder": self.schedule.decoder_rate(step)}
        for extension in self._extensions:
            rates |= extension.learning_rates(step)
        return rates
