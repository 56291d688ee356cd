"""The edits that `nht export` offers as flags. Nothing heavy is imported until they are applied."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from tyro.conf import FlagCreatePairsOff, arg

from nht_nerfstudio.cli.arguments import Colour, check_background
from nht_nerfstudio.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

    from nht_nerfstudio.scene.scene import Scene
    from nht_nerfstudio.scene.similarity import Similarity

Vector = Annotated[tuple[float, float, float] | None, arg(metavar="X Y Z")]
Box = Annotated[tuple[float, float, float, float, float, float] | None, arg(metavar="X Y Z X Y Z")]


@dataclass(frozen=True)
class Edits:
    """Cleaning and cuts come first, then scale, rotate and move."""

    remove_floaters: FlagCreatePairsOff[bool] = False
    """Remove haze, and small clusters that touch nothing."""
    subject_only: FlagCreatePairsOff[bool] = False
    """Keep only the object that the cameras are aimed at."""
    crop: Box = None
    """Keep what lies in a box. Give the least x, y and z, then the greatest, in the frame of --coordinates."""
    select: Box = None
    """Select what lies in a box. Give the least x, y and z, then the greatest, in the frame of --coordinates."""
    select_file: Path | None = None
    """Select by a .npy file with a boolean for each of the source's primitives, or with their indices."""
    keep: FlagCreatePairsOff[bool] = False
    """Keep the selection alone."""
    delete: FlagCreatePairsOff[bool] = False
    """Delete the selection."""
    scale: float | None = None
    """Scale the selection by this factor. With no selection, scale everything."""
    rotate: Vector = None
    """Rotate the selection by these degrees about x, then y, then z. With no selection, rotate everything."""
    move: Vector = None
    """Move the selection by this vector, in the frame of --coordinates. With no selection, move everything."""
    pivot: Vector = None
    """The point to scale and rotate about. The default is the middle of the selection, or with none, the origin."""
    background: Colour = None
    """The colour to show where a .nht or .html file's scene is empty, as red, green and blue from 0 to 1."""

    @property
    def moves(self) -> bool:
        return any(value is not None for value in (self.scale, self.rotate, self.move))

    @property
    def selects(self) -> bool:
        return self.select is not None or self.select_file is not None

    def check(self) -> None:
        """Refuses the mistakes that show without the scene."""
        if self.keep and self.delete:
            raise InputError("--keep and --delete contradict each other. Give one.")
        if (self.keep or self.delete) and not self.selects:
            flag = "--keep" if self.keep else "--delete"
            raise InputError(f"{flag} needs a selection. Give --select or --select-file.")
        if self.selects and not (self.keep or self.delete or self.moves):
            raise InputError("Nothing is done with the selection. Give --keep, --delete, --move, --rotate or --scale.")
        if self.pivot is not None and self.rotate is None and self.scale is None:
            raise InputError("--pivot has no effect without --rotate or --scale. Give one of them, or leave it out.")
        if self.scale is not None and not 1e-6 <= self.scale <= 1e6:
            raise InputError(f"--scale is {self.scale}. It must be from 1e-6 to 1e6.")
        if self.select_file is not None and (self.remove_floaters or self.subject_only):
            raise InputError("--select-file counts the source's primitives, which cleaning changes. Export twice.")
        _check_vector("--rotate", self.rotate)
        _check_vector("--move", self.move)
        _check_vector("--pivot", self.pivot)
        _check_box("--crop", self.crop)
        _check_box("--select", self.select)
        check_background(self.background)

    def apply(self, scene: Scene, to_flags: Similarity) -> Scene:
        """Returns the edited scene. `to_flags` maps the scene's coordinates to those in which the flags are given."""
        from nht_nerfstudio.scene.scene import median_sphere

        scene = self._cleaned(scene)
        centres = to_flags(scene.primitives.centres)
        selected = _in_box(centres, self.select)
        if self.select_file is not None:
            selected &= _read_selection(self.select_file, scene)
        kept = self._kept(centres, selected)
        if self.background is not None:
            scene = replace(scene, background=self.background)
        scene = scene.keep(kept)
        if not self.moves:
            return scene

        if self.selects and not self.delete:
            moving = selected[kept]
            default_pivot = tuple(median_sphere(centres[kept][moving]).centre.tolist())
        else:
            moving = None
            default_pivot = (0.0, 0.0, 0.0)
        pivot = default_pivot if self.pivot is None else self.pivot
        moved = scene.transform(self._matrix(pivot, to_flags), moving)
        # If a levelled scene's up turned with it, the files that stand a scene upright would turn it back.
        return replace(moved, presentation=moved.presentation._replace(up=scene.presentation.up))

    def _cleaned(self, scene: Scene) -> Scene:
        from nht_nerfstudio.editor.floaters import find_floaters
        from nht_nerfstudio.editor.objects import subject_alone
        from nht_nerfstudio.scene.scene import drawable
        from nht_nerfstudio.semantics.objects import Selector

        if self.subject_only:
            scene = subject_alone(Selector(scene))
        if self.remove_floaters:
            scene = drawable(scene)
            scene = scene.delete(find_floaters(scene))
        return scene

    def _kept(self, centres: Tensor, selected: Tensor) -> Tensor:
        """Returns [N] which primitives the cuts leave. Refuses an empty selection, and cuts that leave nothing."""
        kept = _in_box(centres, self.crop)
        if self.crop is not None and not kept.any():
            raise InputError(f"--crop leaves nothing. {_where_primitives_lie(centres)}")
        if self.selects and not (selected & kept).any():
            raise InputError(f"The selection is empty. {_where_primitives_lie(centres[kept])}")
        if self.keep:
            kept &= selected
        elif self.delete:
            kept &= ~selected
            if not kept.any():
                raise InputError(f"--delete leaves nothing. {_where_primitives_lie(centres)}")
        return kept

    def _matrix(self, pivot: tuple[float, ...], to_flags: Similarity) -> Tensor:
        """Returns the [3, 4] matrix of --scale, --rotate and --move, converted to the scene's coordinates."""
        import torch
        from scipy.spatial.transform import Rotation

        degrees = (0, 0, 0) if self.rotate is None else self.rotate
        scale = 1 if self.scale is None else self.scale
        move = (0, 0, 0) if self.move is None else self.move
        linear = scale * torch.from_numpy(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix())
        origin_from_pivot = to_flags.shift - linear.new_tensor(pivot)
        shift = linear @ origin_from_pivot - origin_from_pivot + linear.new_tensor(move)
        axes = to_flags.rotation
        return torch.column_stack([axes.T @ linear @ axes, axes.T @ shift / to_flags.scale])


def _check_vector(flag: str, vector: Vector) -> None:
    if vector is not None and not all(map(math.isfinite, vector)):
        raise InputError(f"{flag} is {vector}. It must be three finite numbers.")


def _check_box(flag: str, box: Box) -> None:
    if box is not None and not all(low <= high for low, high in zip(box[:3], box[3:], strict=True)):
        raise InputError(f"{flag} {box} is not a box. Give the least x, y and z, then the greatest.")


def _in_box(centres: Tensor, box: Box) -> Tensor:
    """Returns [N] whether each centre lies in the box. No box stands for all of space."""
    from nht_nerfstudio.scene.selection import in_box

    if box is None:
        return in_box(centres, low=[-math.inf] * 3, high=[math.inf] * 3)
    return in_box(centres, low=box[:3], high=box[3:])


def _read_selection(path: Path, scene: Scene) -> Tensor:
    import numpy as np

    from nht_nerfstudio.scene.selection import mask_from

    try:
        # The file is mapped, so that a size which it announces but does not have is refused and not allocated.
        selection = np.array(np.lib.format.open_memmap(path, "r"))
        return mask_from(selection, len(scene), scene.decoder.device)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Give --select-file a .npy file.") from None
    except (ValueError, OverflowError):
        raise InputError(f"{path} is not a whole .npy file of plain numbers. Write it with numpy.save.") from None


def _where_primitives_lie(centres: Tensor) -> str:
    """Returns the hint that follows a refusal of a box."""
    import numpy as np

    points = centres[centres.isfinite().all(1)].cpu().numpy()
    if len(points) == 0:
        return "The source has no primitives."
    box = " ".join(f"{value:.3f}" for value in np.percentile(points, (5, 95), axis=0).flat)
    return f"Most primitives lie in the box {box}. Check the numbers and --coordinates."
