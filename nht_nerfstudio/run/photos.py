"""A split's photos as training examples, in a cache with a byte budget."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.console import progress
from nht_nerfstudio.initialisation.background import PhotoSummary, summarise
from nht_nerfstudio.render.cameras import Optics, interpolate_ray_grid, make_ray_grid, optics_of, pose_of
from nht_nerfstudio.render.native import thread_count
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.run.photo_files import PhotoFiles
from nht_nerfstudio.run.spill import Spilled, SpillFile
from nht_nerfstudio.stereo.depth_map import DepthMap
from nht_nerfstudio.training.example import Example

# Photos with the same intrinsics share a ray grid. If the grids need more memory than this, they are interpolated.
_RAY_GRID_BYTES = 1 << 29
_RAY_GRID_BYTES_PER_PIXEL = 28
# Each thread decodes at most this many photos ahead, which bounds the memory for those that are not cached.
_PHOTOS_PER_THREAD = 4


class DecodedPhoto(NamedTuple):
    pixels: Tensor
    """uint8 [H, W, 3], or [H, W, 4] with straight alpha."""
    mask: Tensor | None

    @property
    def nbytes(self) -> int:
        return self.pixels.nbytes + (0 if self.mask is None else self.mask.nbytes)

    def to(self, device: torch.device) -> "DecodedPhoto":
        return DecodedPhoto(self.pixels.to(device), None if self.mask is None else self.mask.to(device))


class Photos:
    """Keeps the first photos that fit the budget in memory, and the rest on disk.

    Training visits them all in turn, so a cache that evicts would never be hit.
    """

    def __init__(self, files: PhotoFiles, device: torch.device) -> None:
        self._files = files
        self._device = device
        cameras = [files.cameras[index] for index in range(len(files))]
        self._optics = [optics_of(camera) for camera in cameras]
        self._poses = [pose_of(camera).to(device) for camera in cameras]
        self._ray_grid = cache(make_ray_grid if _exact_ray_grids_fit(self._optics) else interpolate_ray_grid)
        self._cached: dict[int, DecodedPhoto] = {}
        self._spill_file = SpillFile()
        self._spilled: dict[int, list[Spilled]] = {}
        self.depths: dict[int, DepthMap] = {}
        """The depth maps of those photos that have one."""
        self.summaries: list[PhotoSummary] = []
        """What each photo has for a background. `load` finds that out."""

    def __len__(self) -> int:
        return len(self._poses)

    @property
    def in_memory(self) -> int:
        """The number of photos that fit the budget."""
        return len(self._cached)

    def load(self, budget: float, device: torch.device, spill: bool = False) -> None:
        """Decodes every photo once, so that a damaged one is found now.

        Those that fit `budget` bytes stay on the device. With `spill`, the others go to a temporary file.
        """
        for index, decoded in enumerate(progress(self._decode_all(), len(self), "Reading photos")):
            self.summaries.append(summarise(decoded.pixels))
            budget -= decoded.nbytes
            if budget >= 0:
                self._cached[index] = decoded.to(device)
            elif spill:
                self._spill(index, decoded)

    def describe_overflow(self) -> str:
        """Says what becomes of the photos that are not in memory."""
        folder = self._spill_file.folder
        sentences = []
        if self._spilled:
            gigabytes = self._spill_file.nbytes / 1e9
            sentences.append(f"{len(self._spilled)} are kept in a temporary file of {gigabytes:.1f} GB in {folder}.")
        if left := len(self) - self.in_memory - len(self._spilled):
            sentences.append(
                f"{left} are decoded on each use, because {folder} has no room for them. TMPDIR names another folder."
            )
        return " ".join(sentences)

    def decoded(self, index: int) -> DecodedPhoto:
        """Returns a photo from the quickest place that has it. Any thread may call this."""
        if index in self._cached:
            return self._cached[index]
        if index in self._spilled:
            pixels, *mask = map(self._spill_file.read, self._spilled[index])
            return DecodedPhoto(pixels, mask[0] if mask else None)
        return self._decode(index)

    def example(self, index: int, decoded: DecodedPhoto | None = None) -> Example:
        """Returns a photo with its view. It may have been `decoded` ahead."""
        pixels, mask = decoded or self.decoded(index)
        view = View(self._ray_grid(self._optics[index], self._device), self._poses[index])
        example = Example(view, pixels, mask, photo=index, depth=self.depths.get(index))
        if not self.summaries:
            return example
        summary = self.summaries[index]
        return example._replace(backdrop=summary.backdrop, backdrop_tolerance=summary.backdrop_tolerance)

    def _spill(self, index: int, decoded: DecodedPhoto) -> None:
        places = []
        for tensor in decoded:
            if tensor is None:
                continue
            if (place := self._spill_file.write(tensor)) is None:
                return
            places.append(place)
        self._spilled[index] = places

    def _decode_all(self) -> Iterator[DecodedPhoto]:
        threads = thread_count()
        batch_size = _PHOTOS_PER_THREAD * threads
        indices = range(len(self))
        with ThreadPoolExecutor(threads) as pool:
            for first in indices[::batch_size]:
                yield from pool.map(self._decode, indices[first : first + batch_size])

    def _decode(self, index: int) -> DecodedPhoto:
        return DecodedPhoto(torch.from_numpy(self._files.pixels(index)), self._files.mask(index))


def _exact_ray_grids_fit(all_optics: list[Optics]) -> bool:
    """Two grids always count as fitting, however large they are."""
    most_pixels = max((optics.width * optics.height for optics in all_optics), default=1)
    affordable = _RAY_GRID_BYTES // (_RAY_GRID_BYTES_PER_PIXEL * most_pixels)
    return len(set(all_optics)) <= max(2, affordable)
