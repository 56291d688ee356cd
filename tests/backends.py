"""Every back end that can run here: the SIMD levels, the emulated CUDA kernels, and a real card if there is one."""

from contextlib import contextmanager

import pytest
import torch

from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.render import native
from nht_nerfstudio.render.blend import Blended
from nht_nerfstudio.render.devices import why_card_unavailable
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.render.ray_grid import View
from tests import emulator

EMULATED = "cuda-emulated"
CARD = "cuda"
HAS_CARD = why_card_unavailable() is None
NAMES = [*native.simd_levels(), EMULATED]
if HAS_CARD:
    NAMES.append(CARD)
CUDA_NAMES = [name for name in NAMES if name in (EMULATED, CARD)]
_current = [NAMES[0]]

needs_card = pytest.mark.skipif(not HAS_CARD, reason="needs a GPU")


@contextmanager
def use(name, module=None):
    _current.append(name)
    try:
        if name == CARD:
            yield
        elif name == EMULATED:
            with native.use_cuda_module(module or emulator.load(emulator.build())):
                yield
        else:
            with native.use_level(name):
                yield
    finally:
        _current.pop()


def device():
    """Returns where the tensors of the back end in use belong."""
    return torch.device("cuda" if _current[-1] == CARD else "cpu")


def fetches_halves():
    return _current[-1] in (EMULATED, CARD)


def placed(value):
    """Moves primitives or a view to the device of the back end in use."""
    if isinstance(value, Primitives):
        return value.to(device())
    return View(value.ray_grid.to(device()), value.camera_to_world.to(device()))


def blend(primitives, view, *args, stats=None, **options):
    """Runs `rasterize` on the back end in use, from and to the CPU."""
    if stats is not None and stats.pixel_errors is not None:
        stats.pixel_errors = stats.pixel_errors.to(device())
    image = rasterize(placed(primitives), placed(view), *args, stats=stats, **options)
    return Blended(*(None if planes is None else planes.cpu() for planes in image))
