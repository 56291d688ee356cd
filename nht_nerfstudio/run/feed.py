"""The examples of a run's steps, read ahead on several threads. A GPU takes some 40 photos a second."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.run.photos import DecodedPhoto, Photos
from nht_nerfstudio.training import ranks
from nht_nerfstudio.training.example import Example, FeatureSource
from nht_nerfstudio.training.extensions.semantic import sample_features
from nht_nerfstudio.training.fit import Fit
from nht_nerfstudio.training.randomness import Stream, generator_for, photo_at

_MAX_THREADS = 8
_SPARE_STEPS = 2  # This many more steps are read ahead than there are threads.


class _Read(NamedTuple):
    photo: DecodedPhoto
    features: FeatureSource | None


class Feed:
    """Gives this rank's example for each step of the `fit`. The ranks take the `trusted` photos in turn.

    `feature_map` returns a photo's map, if the run learns any.
    """

    def __init__(
        self,
        fit: Fit,
        photos: Photos,
        trusted: Sequence[int],
        feature_map: Callable[[int], FeatureSource | None] | None = None,
    ) -> None:
        self._fit = fit
        self._photos = photos
        self._trusted = trusted
        self._feature_map = feature_map
        self._device = fit.scene.decoder.device
        threads = min(_MAX_THREADS, os.cpu_count() or 1)
        has_work = self._device.type == "cuda" or feature_map is not None or photos.in_memory < len(photos)
        self._steps_ahead = threads + _SPARE_STEPS if has_work else 0
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="nht-feed")
        self._pending: dict[int, Future[_Read]] = {}

    def example(self, step: int) -> Example:
        """Returns the step's example, and starts on those that follow. A fault in reading it is raised here."""
        pending = self._pending.pop(step, None)
        for later in range(step + 1, min(step + 1 + self._steps_ahead, self._fit.schedule.steps)):
            if later not in self._pending:
                self._pending[later] = self._pool.submit(self._read, later)
        read = self._read(step) if pending is None else pending.result()
        return self._photos.example(self._photo_index(step), read.photo)._replace(features=read.features)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._pending.clear()

    def _photo_index(self, step: int) -> int:
        turn = step * ranks.rank_count() + ranks.rank()
        return self._trusted[photo_at(self._fit.seed, turn, len(self._trusted))]

    def _read(self, step: int) -> _Read:
        index = self._photo_index(step)
        pixels, mask = self._photos.decoded(index)
        photo = DecodedPhoto(self._pinned(pixels), None if mask is None else self._pinned(mask))
        source = None if self._feature_map is None else self._feature_map(index)
        if source is None:
            return _Read(photo, None)
        # Drawing the step's sample now has the map keep the rows that the step will ask for.
        features = _KeptRows(source, self._pinned)
        size = pixels.shape[0], pixels.shape[1]
        generator = generator_for(self._fit.seed, step, Stream.FEATURE_ROWS)
        sample_features(
            features, size, self._fit.subgrid_at(step, index), self._fit.schedule.recipe.semantic_pixels, generator
        )
        return _Read(photo, features)

    def _pinned(self, tensor: Tensor) -> Tensor:
        """A card copies from pinned memory by itself. Pinning is a copy too, which the step is spared."""
        if self._device.type != "cuda" or tensor.is_cuda:
            return tensor
        with torch.cuda.device(self._device):
            return tensor.pin_memory()


class _KeptRows:
    """A feature map that keeps the rows that it was last asked for."""

    def __init__(self, source: FeatureSource, place: Callable[[Tensor], Tensor]) -> None:
        self.height = source.height
        self.width = source.width
        self._source = source
        self._place = place
        self._indices: list[int] | None = None
        self._rows = torch.empty(0)

    def rows(self, indices: Tensor) -> Tensor:
        if indices.tolist() != self._indices:
            self._rows = self._place(self._source.rows(indices))
            self._indices = indices.tolist()
        return self._rows
