"""A scene: drawing it and editing it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.decoder.network import Probe, run_probe
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.render.cameras import camera_from, optics_of, pose_of, view_from_camera
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.render.reference import MAX_FEATURE
from nht_nerfstudio.scene.antialiasing import PhotoPixels
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.decoder import decode, decode_fully, empty_space_colours, redirected
from nht_nerfstudio.scene.frame import Frame, draw_frame
from nht_nerfstudio.scene.head import Head
from nht_nerfstudio.scene.outputs import as_rgb, outputs_of
from nht_nerfstudio.scene.presentation import Presentation
from nht_nerfstudio.scene.selection import in_box, mask_from
from nht_nerfstudio.scene.similarity import similarity_from, transform_primitives, transform_viewpoint
from nht_nerfstudio.scene.supersampling import averaged_outputs, rays_per_side
from nht_nerfstudio.scene.viewpoints import Viewpoint, resized, ring, views_of

if TYPE_CHECKING:
    from nht_nerfstudio.render.cameras import Cameras

Colour = Sequence[float] | Tensor

BLACK = (0.0, 0.0, 0.0)
# Above this mean transmittance, the colour that the decoder has learnt for empty space is part of the picture.
_SEE_THROUGH = 0.05
# An edit may round positions in float32 by this share of the size of what it moves.
_MAX_ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class Scene:
    """Textured primitives and their decoder. Get one from `nht_nerfstudio.load`. Edits return a new scene."""

    primitives: Primitives
    decoder: Tensor
    """The decoder's flat weights. A scene in training holds their moving average (NHT, equation 6)."""
    appearance: Appearance
    background: tuple[float, float, float] | None = None
    """The colour that shows where the scene is not opaque. With None, the decoder's colour for empty space shows."""
    head: Head | None = None
    to_capture: Tensor = field(default_factory=lambda: torch.eye(4, dtype=torch.float64))
    """[4, 4] the map from the scene's coordinates to those of its capture, in float64 on the CPU."""
    viewpoints: tuple[Viewpoint, ...] = ()
    """The start cameras, the most central one first."""
    other_viewpoints: tuple[Viewpoint, ...] = ()
    """The training cameras that are not start cameras. Only a scene with a head keeps them, to select objects from."""
    presentation: Presentation = field(default_factory=Presentation)
    """The filmed path, and what has been set in the editor."""

    def __len__(self) -> int:
        """Returns the number of primitives."""
        return len(self.primitives.means)

    def __repr__(self) -> str:
        return f"Scene({len(self)} primitives, {self.appearance})"

    def start_cameras(self) -> list[Cameras]:
        """Returns up to 32 of the training cameras, the most central one first. A scene with none gets a ring."""
        return [camera_from(*viewpoint) for viewpoint in viewpoints_of(self)]

    def render(self, camera: Cameras, *, background: Colour | None = None) -> dict[str, Tensor]:
        """Draws one nerfstudio camera, placed in the coordinates that the scene was trained in.

        Args:
            camera: One camera.
            background: Red, green and blue from 0 to 1, shown where the scene is not opaque. By default it is what
                the scene was trained against: black or white for photos with alpha, otherwise a colour it has learnt.

        Returns:
            [H, W, C] images: `rgb`; `depth`, the distance along each ray; `accumulation`, the opacity; and `normals`,
            unit vectors in the world's frame. Where nothing is hit, the depth is the image's largest and the normal 0.
        """
        view, rays = supersampled_view(self, camera)
        return averaged_outputs(draw(self, view, background), rays)

    def render_features(self, camera: Cameras) -> Tensor:
        """Draws the semantic head's features [H, W, K] for one camera. At 512 channels that is 2 kB a pixel."""
        return draw_features(self, view_from_camera(camera, self.decoder.device))

    def inside(self, low: Sequence[float], high: Sequence[float]) -> Tensor:
        """Returns a selection: [N] whether each primitive's centre lies in the box between two corners."""
        return in_box(self.primitives.centres, low, high)

    def crop(self, low: Sequence[float], high: Sequence[float]) -> Scene:
        """Keeps what is `inside` the box."""
        return self.keep(self.inside(low, high))

    def keep(self, selection: Any) -> Scene:
        """Keeps the primitives that a boolean mask or a list of indices selects.

        What is cut away shows a flat colour. If the scene has none yet, that is the mean of the colour that it has
        learnt for empty space, so that the rest looks as it did. A cut that opens up an opaque scene shows black.
        """
        mask = mask_from(selection, len(self), self.decoder.device)
        if mask.all():
            return self
        rest = subset(self, mask)
        if self.background is not None:
            return rest
        return replace(rest, background=_background_after_cut(self, rest))

    def delete(self, selection: Any) -> Scene:
        """Keeps all but the selection."""
        return self.keep(~mask_from(selection, len(self), self.decoder.device))

    def transform(self, matrix: Any, selection: Any = None) -> Scene:
        """Moves, rotates and uniformly scales the scene, or a selection, by a [3, 4] or [4, 4] matrix.

        The whole scene takes its start cameras along, and gives the same picture from a camera that is moved likewise.
        A levelled scene takes its floor along too, so the files that stand a scene upright still do.
        A part shares the decoder with the rest, so its highlights do not turn with it.
        """
        similarity = similarity_from(matrix)
        if selection is None:
            selection = torch.arange(len(self))
        mask = mask_from(selection, len(self), self.decoder.device)
        before = subset(self, mask).primitives
        after = transform_primitives(before, similarity, self.appearance.textured)
        _check_precision(before.centres, similarity(before.centres))
        if mask.all():
            decoder = redirected(self.decoder, self.appearance, similarity.rotation.T)
            viewpoints = tuple(transform_viewpoint(viewpoint, similarity) for viewpoint in self.viewpoints)
            others = tuple(transform_viewpoint(viewpoint, similarity) for viewpoint in self.other_viewpoints)
            moved = replace(self, primitives=after, decoder=decoder, viewpoints=viewpoints, other_viewpoints=others)
            return replace(moved, presentation=self.presentation.transformed(similarity))
        merged = self.primitives.detach().map(lambda old, new: old.index_put((mask,), new), after)
        return replace(self, primitives=merged)


class Sphere(NamedTuple):
    centre: Tensor
    """[3] on the CPU."""
    radius: float


class _EmptySpace(NamedTuple):
    """What shows through a scene, averaged over the pixels of its start cameras."""

    colour: tuple[float, float, float]
    """The decoder's colour for empty space, weighted by the transmittance."""
    transmittance: float


def viewpoints_of(scene: Scene) -> tuple[Viewpoint, ...]:
    """Returns the start cameras. A scene with none gets a ring of them round its primitives."""
    if scene.viewpoints:
        return scene.viewpoints
    centre, radius = median_sphere(scene.primitives.centres)
    ring_radius = 2.5 * radius if radius > 0 else 1.0
    return ring(centre.float(), ring_radius)


def start_views(scene: Scene, longest_side: float, count: int | None = None) -> Iterator[View]:
    """Yields views from the start cameras, at most `longest_side` pixels a side. The first `count` are well spread."""
    return views_of(viewpoints_of(scene)[:count], longest_side, scene.decoder.device)


def median_sphere(points: Tensor) -> Sphere:
    """Finds where most of the points [N, 3] are: their median, and their median distance from it."""
    points = points.detach()[points.isfinite().all(1)].cpu()
    if len(points) == 0:
        return Sphere(points.new_zeros(3), 0.0)
    centre = points.median(0).values
    return Sphere(centre, float((points - centre).norm(dim=1).median()))


def learnt_background(scene: Scene) -> tuple[float, float, float] | None:
    """Returns the mean colour that shows through the scene from its start cameras, or None if next to nothing does."""
    empty_space = _measure_empty_space(scene)
    return empty_space.colour if empty_space.transmittance > _SEE_THROUGH else None


def subset(scene: Scene, keep: Tensor) -> Scene:
    """Returns the scene with only the primitives that the mask or index `keep` selects."""
    return replace(scene, primitives=scene.primitives.detach().rows(keep), head=scene.head and scene.head.of_rows(keep))


def on_cpu(scene: Scene) -> Scene:
    head = scene.head and Head(*(part.cpu() if isinstance(part, Tensor) else part for part in scene.head))  # type: ignore[arg-type]
    return replace(scene, primitives=scene.primitives.to("cpu"), decoder=scene.decoder.cpu(), head=head)


def drawable(scene: Scene) -> Scene:
    """Drops the primitives that the rasteriser culls because they are not finite or their features are too large."""
    is_drawn = scene.primitives.finite_rows() & (scene.primitives.features.abs() <= MAX_FEATURE).all(1)
    return subset(scene, is_drawn)


def head_of(scene: Scene) -> Head:
    """Returns the scene's semantic head, or raises InputError."""
    if scene.head is None:
        raise InputError("The scene has no semantic head. Add one by giving it to `nht features`.")
    return scene.head


def supersampled_view(scene: Scene, camera: Cameras) -> tuple[View, int]:
    """Returns the rays to draw for a camera, and how many of them go along a pixel's side."""
    optics = optics_of(camera)
    rays = rays_per_side(optics, scene.appearance, scene.viewpoints)
    if rays > 1:
        camera = camera_from(resized(optics, rays), pose_of(camera))
    return view_from_camera(camera, scene.decoder.device), rays


def draw(scene: Scene, view: View, background: Colour | None = None, probe: Probe | None = None) -> dict[str, Tensor]:
    """Draws a view and returns the images of `Scene.render`. A `probe` adds `probed`, as [kept + 1, H, W]."""
    has_codes = scene.head is not None and scene.head.codes is not None
    in_decoder = None if has_codes else probe
    frame = draw_frame(
        scene.primitives.detach(), scene.decoder, _appearance_in(scene, view), view, surface=True, probe=in_decoder
    )
    if probe is not None and has_codes:
        frame = frame._replace(
            probed=run_probe(probe, draw_hidden(scene, view).flatten(1)).unflatten(1, frame.accumulation.shape)
        )
    assert frame.surface is not None
    colours = _finished_colours(scene, view, frame, background)
    outputs = outputs_of(colours, frame.accumulation, frame.surface, view.camera_to_world)
    if frame.probed is not None:
        outputs["probed"] = frame.probed
    return outputs


def draw_colours(scene: Scene, view: View, background: Colour | None = None) -> Tensor:
    """Draws the `rgb` of `draw` alone, which is quicker."""
    frame = draw_frame(scene.primitives.detach(), scene.decoder, _appearance_in(scene, view), view)
    return as_rgb(_finished_colours(scene, view, frame, background))


def photo_pixels(scene: Scene) -> PhotoPixels | None:
    """Returns what the pixel filter leaves alone, or None if every picture gets all of it."""
    if not (scene.appearance.filter_beyond_photos and scene.viewpoints):
        return None
    return PhotoPixels.of(scene.viewpoints, scene.primitives.centres)


def _appearance_in(scene: Scene, view: View) -> Appearance:
    if (photos := photo_pixels(scene)) is None:
        return scene.appearance
    return replace(scene.appearance, pixel_filter=scene.appearance.pixel_filter * photos.share_of_filter(view))


def _finished_colours(scene: Scene, view: View, frame: Frame, background: Colour | None) -> Tensor:
    """Returns the frame's colours [3, H, W] over the background."""
    rgb = frame.colours
    if background is None:
        background = scene.background
    if background is not None:
        # What shows through is the decoder's colour for no harmonics at all. Trade that for the one asked for.
        learnt = empty_space_colours(scene.decoder, scene.appearance, view)
        wanted = colour_from(background).to(rgb)[:, None, None]
        transmittance = (1 - frame.accumulation).clamp_(min=0)
        rgb = rgb.addcmul(transmittance, wanted - learnt).where(frame.accumulation > 0, wanted)
    if not view.ray_grid.complete:
        rgb = rgb * view.ray_grid.has_ray
    return rgb


@torch.no_grad()
def draw_hidden(scene: Scene, view: View) -> Tensor:
    """Draws the decoder's last hidden layer, as [width, H, W], or the blended codes of a head that has those."""
    if scene.head is not None and scene.head.codes is not None:
        flat = scene.primitives.changed(features=scene.head.codes.float())
        return rasterize(flat, view, scene.appearance.blend_options._replace(encoding="flat")).harmonics
    harmonics = rasterize(scene.primitives, view, scene.appearance.blend_options).harmonics
    hidden = decode_fully(scene.decoder, scene.appearance, harmonics, view, hidden=True).hidden
    assert hidden is not None
    return hidden


def draw_features(scene: Scene, view: View) -> Tensor:
    """Draws the semantic head's features, as [H, W, K]."""
    matrix = head_of(scene).matrix
    hidden = draw_hidden(scene, view).permute(1, 2, 0)
    return functional.linear(hidden, weight=matrix[:, :-1], bias=matrix[:, -1])


def colour_from(background: Colour) -> Tensor:
    """Returns the colour as [3] on the CPU, or raises InputError."""
    try:
        colour = torch.as_tensor(background, dtype=torch.float32).cpu().reshape(3)
    except (TypeError, ValueError, RuntimeError):
        colour = None
    if colour is None or not ((colour >= 0) & (colour <= 1)).all():
        raise InputError(f"background must be three numbers from 0 to 1, not {background!r}.")
    return colour


def _measure_empty_space(scene: Scene) -> _EmptySpace:
    colour_sum = scene.decoder.new_zeros(3)
    transmittance_sum = 0.0
    ray_count = 0
    for view in start_views(scene, longest_side=48, count=8):
        with torch.no_grad():
            blended = rasterize(scene.primitives, view, scene.appearance.blend_options)
            learnt = decode(scene.decoder, scene.appearance, torch.zeros_like(blended.harmonics), view)
        has_ray = view.ray_grid.has_ray
        transmittance = (1 - blended.accumulation).clamp(min=0) * has_ray
        colour_sum += (learnt * transmittance).sum((1, 2))
        transmittance_sum += float(transmittance.sum())
        ray_count += int(has_ray.sum())
    red, green, blue = (colour_sum / max(transmittance_sum, 1e-9)).clamp(0, 1).tolist()
    return _EmptySpace((red, green, blue), transmittance_sum / max(ray_count, 1))


def _background_after_cut(whole: Scene, rest: Scene) -> tuple[float, float, float]:
    """Returns black if the cut opens up an opaque scene, and otherwise the colour that showed through before it."""
    before = _measure_empty_space(whole)
    if before.transmittance <= _SEE_THROUGH:
        after = _measure_empty_space(replace(rest, viewpoints=viewpoints_of(whole)))
        if after.transmittance > _SEE_THROUGH:
            return BLACK
    return before.colour


def _check_precision(before: Tensor, after: Tensor) -> None:
    """Refuses to take points so far from the origin that float32 would merge them."""
    becomes_coarse = _is_coarse_in_float32(after) and not _is_coarse_in_float32(before)
    overflows = (before.isfinite() & ~after.float().isfinite()).any()
    if becomes_coarse or overflows:
        raise InputError(
            "The edit takes the primitives so far from the origin that their positions would be rounded away. "
            "Move them less, or rotate and scale them about a point near them."
        )


def _is_coarse_in_float32(points: Tensor) -> bool:
    centre, radius = median_sphere(points)
    rounding = float(centre.abs().max()) * torch.finfo(torch.float32).eps
    return 0 < _MAX_ROUNDING * radius < rounding
