"""What a scene knows for its visitors: where it was filmed from, and what its author has set in the editor."""

from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.scene.similarity import Similarity

MAX_PATH = 256
MAX_STOPS = 200
MAX_LABELS = 200
MAX_TEXT = 200


class Shot(NamedTuple):
    """A view that suits a window of any shape. The tensor is on the CPU."""

    pose: Tensor
    """[3, 4] the rigid camera-to-world matrix."""
    distance: float
    """That of the point which the camera orbits."""
    focal: float
    """The focal length over the root of the window's area."""


class Label(NamedTuple):
    position: tuple[float, ...]
    text: str


class Presentation(NamedTuple):
    path: Tensor | None = None
    """[P, 3, 4] the poses of an even sample of the training cameras, in the photos' order, on the CPU."""
    up: tuple[float, ...] | None = None
    """The floor's normal, if the scene has been levelled. Otherwise the cameras tell which way is up."""
    unit: str = ""
    """The name of the unit of length in the capture's coordinates, if that is known."""
    opening: Shot | None = None
    stops: tuple[Shot, ...] = ()
    """The tour. Without any, it visits the start cameras."""
    labels: tuple[Label, ...] = ()

    def transformed(self, similarity: Similarity) -> "Presentation":
        """Follows a scene that is moved as a whole."""

        def shot(before: Shot) -> Shot:
            return Shot(similarity.poses(before.pose), similarity.scale * before.distance, before.focal)

        return self._replace(
            path=None if self.path is None else similarity.poses(self.path),
            up=self.up and tuple((similarity.rotation @ torch.tensor(self.up).double()).tolist()),
            opening=self.opening and shot(self.opening),
            stops=tuple(map(shot, self.stops)),
            labels=tuple(Label(tuple(similarity(torch.tensor(at)).tolist()), text) for at, text in self.labels),
        )


def path_from(poses: Tensor) -> Tensor:
    """Thins the training cameras' poses [C, 3, 4] to a `Presentation.path`."""
    kept = poses[torch.linspace(0, len(poses) - 1, min(len(poses), MAX_PATH)).round().long()].float().cpu()
    return torch.cat([kept[..., :3] / kept[..., :3].norm(dim=1, keepdim=True), kept[..., 3:]], dim=2)
