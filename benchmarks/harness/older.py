"""Everything that differs in older commits, back to df4bf19, so that the subjects can run beside them."""

from importlib.util import find_spec
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from torch import Tensor

from nht_nerfstudio.primitives import GAUSSIAN, Primitives

if TYPE_CHECKING:
    from nht_nerfstudio.run.run import Run

_HAS_RUN = find_spec("nht_nerfstudio.run") is not None
_REDUCES = find_spec("nht_nerfstudio.reduction") is not None
_STATES_KIND = not issubclass(Primitives, tuple)


def run_of(trainer: Any) -> "Run":
    """Returns the run of an `NHTTrainer` that has been set up, and has taken no step yet."""
    return trainer.run if _HAS_RUN else _TrainersRun(trainer)


def preset_settings(method: str, device_type: str) -> dict[str, Any]:
    if _HAS_RUN:
        from nht_nerfstudio.run.presets import preset_for
    else:
        from nht_nerfstudio.plugin.presets import preset_for
    return preset_for(method, device_type).settings


def keeping_every_primitive() -> dict[str, Any]:
    """Returns the options with which `export` does not reduce a large scene to the size of a page."""
    return {"size": "100GB"} if _REDUCES else {}


def gaussians(means: Tensor, quats: Tensor, scales: Tensor, opacities: Tensor, features: Tensor) -> Primitives:
    kind = [GAUSSIAN] if _STATES_KIND else []
    return Primitives(*kind, means, quats, scales, opacities, features)


def changed(primitives: Primitives, **tensors: Tensor) -> Primitives:
    return primitives.changed(**tensors) if _STATES_KIND else primitives._replace(**tensors)


class _TrainersRun:
    """Shows a trainer that has no `Run` as one, as far as the subjects need."""

    def __init__(self, trainer: Any) -> None:
        self._feed = trainer._feed
        self.close = self._feed.close
        self.fit = trainer.fit
        self.capture = SimpleNamespace(photos=trainer._photos)
        self.steps_taken = trainer._start_step
        self.seconds = trainer._start_seconds
        add_to_pace = trainer._pace.add_step

        def add_step(seconds: float, work: float) -> None:
            """The time that the trainer prints has all between the steps too, which `Run.seconds` leaves out."""
            self.steps_taken += 1
            self.seconds += seconds
            add_to_pace(seconds, work)

        trainer._pace.add_step = add_step

    def step(self) -> None:
        self.fit.step(self.steps_taken, self._feed.example(self.steps_taken))
        self.steps_taken += 1
