"""A training run: the parameters, their optimisers, and the step that advances them."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.render.primitives import TRIANGLE, Primitives
from nht_nerfstudio.render.rasterize import Usage
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.training import mcmc, ranks, splitting, triangles
from nht_nerfstudio.training.objective import Example, Extras, image_losses
from nht_nerfstudio.training.optimiser import PrimitiveAdam, Update
from nht_nerfstudio.training.schedule import Schedule, generator_for, seed_for
from nht_nerfstudio.training.semantic import sample_features
from nht_nerfstudio.training.shared import SharedAdam

_AVERAGE_DECAY = 0.95
_SH_BANDS_SLOWER = 20  # Than the base colour learns, as in 3DGS.


class Units(NamedTuple):
    """The lengths that the recipe's constants refer to, so that the scale of the coordinates does not matter."""

    unit: float
    """The median distance of the cameras from their focus. The authors' normalisation makes it 1."""
    extent: float
    """1.1 times the largest distance of a camera from the cameras' mean."""
    feature_length: float = 1.0
    """The root mean square length of the vectors in the feature maps."""


class StepReport(NamedTuple):
    losses: dict[str, Tensor]
    psnr: Tensor


class Fit:
    """Trains a copy of `start` on so many `photos`.

    `poses` is a leaf on which the examples' views depend. It is trained too, in place.
    """

    def __init__(
        self, start: Scene, schedule: Schedule, units: Units, seed: int, photos: int, poses: Tensor | None = None
    ) -> None:
        self.schedule, self.units, self.seed, self._photos = schedule, units, seed, photos
        self._adam = PrimitiveAdam(start.primitives)
        shared = {"decoder": start.decoder.clone().requires_grad_()}
        head = start.head and start.head._replace(matrix=start.head.matrix.clone(), moments=start.head.moments.clone())
        if head is not None:
            shared["head"] = head.matrix.clone().requires_grad_()
        if schedule.recipe.correct_exposure:
            shared["exposure"] = start.decoder.new_zeros(photos, 3, 4, requires_grad=True)
        self._shared = SharedAdam(shared if poses is None else {**shared, "poses": poses})
        self._record = start.decoder.new_zeros(len(splitting.Record._fields), len(start))
        self.scene = replace(start, primitives=self._adam.primitives, decoder=start.decoder.clone(), head=head)
        """The scene as it stands, with the averaged decoder and head. It shares memory with the run."""
        self.all_skipped = start.decoder.new_zeros(())
        self.skipped = start.decoder.new_zeros(())
        """How many steps in a row were skipped because their loss or a gradient was not finite."""

    def step(self, step: int, *examples: Example, penalty: Tensor | None = None) -> StepReport:
        """Descends on the mean loss of the examples of all ranks, plus `penalty`. Reports on this rank's last."""
        recipe, update = self.schedule.recipe, self._update(step)
        leaves = Primitives(*(tensor.detach().requires_grad_() for tensor in self._adam.primitives))
        head = self.scene.head and self.scene.head._replace(matrix=self._shared.values["head"])
        live = replace(self.scene, primitives=leaves, decoder=self._shared.values["decoder"], head=head)
        views = len(examples) * ranks.rank_count()
        total, used = self.skipped.new_zeros(()), torch.zeros_like(self._record[:2])
        for example in examples:
            report = self._add_gradients(step, live, example, 1 / views, used)
            total += torch.stack(list(report.losses.values())).sum()
        if penalty is not None:
            (penalty / ranks.rank_count()).backward()

        gradients = [leaf.grad if name in update.rates else None for name, leaf in leaves._asdict().items()]
        shared = self._shared.take_gradients()
        ranks.sum_over_ranks([total, used, *shared.values(), *(tensor for tensor in gradients if tensor is not None)])
        fault = ~sum((gradient.sum() for gradient in shared.values()), total).isfinite()
        skip = self._adam.step(gradients, update, used[0] if recipe.sparse_updates else None, fault)
        self._shared.step(shared, update.rates, skip)
        self.scene.decoder.lerp_(live.decoder.detach(), 1 - _AVERAGE_DECAY)
        if self.scene.head is not None and head is not None:
            self.scene.head.matrix.lerp_(head.matrix.detach(), 1 - _AVERAGE_DECAY)
        self.skipped.add_(1).mul_(skip)
        self.all_skipped += skip

        self._record[:2] += used.nan_to_num_(0, 0, 0)
        if self.schedule.refines(step):
            self._refine(step, views)
        return report

    def state(self) -> dict[str, Tensor]:
        """What a run needs besides `scene` to go on exactly where it was. It shares memory with the run."""
        state = {"record": self._record, **self._shared.state()}
        for name, first, second in zip(Primitives._fields, self._adam.first, self._adam.second, strict=True):
            state |= {f"{name}.exp_avg": first, f"{name}.exp_avg_sq": second}
        return state

    def restore(self, state: dict[str, Tensor]) -> None:
        """Takes up a `state`, in a run that was started from the `scene` of the same moment. All of it, or none."""
        own = self.state()
        if odd := [name for name in own if name not in state or state[name].shape != own[name].shape]:
            raise InputError(f"its training state lacks '{odd[0]}', or has it in another shape")
        if unused := [name for name in state if name not in own]:
            raise InputError(f"it has learnt '{unused[0]}', which this run would drop")
        for name, tensor in own.items():
            tensor.copy_(state[name])

    def _add_gradients(self, step: int, live: Scene, example: Example, share: float, used: Tensor) -> StepReport:
        schedule, usage = self.schedule, Usage()
        stride, exposures = schedule.pixel_stride(step), self._shared.values.get("exposure")
        subgrid, features = (stride, *divmod(seed_for(self.seed, step, 0) % stride**2, stride)), None
        if live.head is not None and example.features is not None:
            size, generator = (example.view.lens.height, example.view.lens.width), generator_for(self.seed, step, 4)
            features = sample_features(example.features, size, subgrid, schedule.recipe.semantic_pixels, generator)
        # Less their mean, so that a view with no correction has the photos' mean exposure.
        exposure = None if exposures is None else exposures[example.photo] - exposures.mean(0)
        extras = Extras(schedule.shapes_surfaces(step), exposure, features, self.units.feature_length)
        losses, psnr = image_losses(live, example.subgrid(*subgrid), schedule.recipe, usage, extras)
        (torch.stack(list(losses.values())).sum() * share).backward()

        assert usage.weights is not None and usage.errors is not None
        used[0] += usage.weights
        used[1] += usage.errors
        if live.primitives.kind is TRIANGLE:
            sizes = triangles.screen_sizes(self._adam.primitives, example.view).where(usage.weights > 0, 0)
            self._record[2].clamp_(min=sizes)
        return StepReport({name: loss.detach() for name, loss in losses.items()}, psnr)

    def _update(self, step: int) -> Update:
        recipe, rates = self.schedule.recipe, self.schedule.learning_rates(step)
        update = Update(step, rates)
        if self.scene.head is not None:  # Relative to the size of one feature.
            rates["head"] = rates["decoder"] * self.units.feature_length / len(self.scene.head.matrix) ** 0.5
        if not recipe.textured:
            update = update._replace(leading_features=3, leading_rate=rates["features"])
            rates["features"] /= _SH_BANDS_SLOWER
        if not self.schedule.shapes_learn(step):
            return update
        rates["means"] *= self.units.extent
        return update._replace(
            opacity_weight=recipe.opacity_weight,
            scale_weight=0.0 if recipe.kind is TRIANGLE else recipe.scale_weight / self.units.unit,
            # The step is a covariance, so its factor has the dimension of 1 / length.
            noise=recipe.noise * rates["means"] / self.units.unit**2,
            seed=seed_for(self.seed, step, 3),
        )

    def _refine(self, step: int, views: int) -> None:
        schedule, recipe, primitives = self.schedule, self.schedule.recipe, self._adam.primitives
        ranks.max_over_ranks(self._record)
        count, record = schedule.grown(step, len(self.scene)), splitting.Record(*self._record)
        generator = generator_for(self.seed, step, 1)  # On the CPU, so that unlike cards draw alike.
        if recipe.refinement == "opacity" and recipe.kind is not TRIANGLE:
            refinement = mcmc.refine(primitives, count, generator)
        else:
            chances = record.errors
            if recipe.refinement == "opacity":
                by_opacity = step // schedule.refine_period % 2
                chances = primitives.opacities.sigmoid() if by_opacity else 1 / triangles.sharpness(primitives)
            seen_all = schedule.refine_period * views >= self._photos
            refinement = splitting.refine(primitives, count, chances, record, seen_all, recipe, generator)
        self._adam.replace(*refinement)
        self.scene = replace(self.scene, primitives=self._adam.primitives)
        self._record = self._record.new_zeros(len(self._record), len(self.scene))
