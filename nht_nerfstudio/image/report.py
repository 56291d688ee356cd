"""A picture of a fit: its mesh, beside its error."""

import cv2
import numpy as np
from numpy.typing import NDArray

from nht_nerfstudio.image.texture import Texture
from nht_nerfstudio.image.tone import Samples, Tone, for_display

_FULL_ERROR = 0.1  # The root of the squared error at the bright end of the colours.
_PIXELS_PER_TRIANGLE, _MAX_PIXELS = 60, 16e6  # A dense mesh is enlarged to the first, up to the second.
_SUBPIXEL_BITS = 4


def mesh_and_error(tone: Tone, texture: Texture, decoded: Samples, errors: NDArray[np.float32]) -> Samples:
    """8-bit RGB."""
    mesh, lattice = texture.mesh, texture.lattice
    zoom = max(1.0, min(_PIXELS_PER_TRIANGLE * len(mesh.corners), _MAX_PIXELS) / errors.size) ** 0.5
    size = round(lattice.width * zoom), round(lattice.height * zoom)
    shown = for_display(decoded, tone.white, 8) if tone.linear else (decoded >> tone.bits - 8).astype(np.uint8)
    colours = np.ascontiguousarray(np.broadcast_to(shown[..., : tone.colours], (*errors.shape, 3)))
    left = cv2.resize(colours // 2 + 127, size)
    points = (mesh.positions.numpy() * np.divide(size, lattice.extent) - 0.5) * 2**_SUBPIXEL_BITS
    triangles = points.round().astype(np.int32)[mesh.corners.numpy()]
    cv2.polylines(left, list(triangles), True, (0, 0, 0), 1, cv2.LINE_AA, _SUBPIXEL_BITS)
    levels = (255 * np.sqrt(errors) / _FULL_ERROR).clip(0, 255).astype(np.uint8)
    right = cv2.applyColorMap(cv2.resize(levels, size, interpolation=cv2.INTER_NEAREST), cv2.COLORMAP_INFERNO)
    return np.concatenate([left, right[..., ::-1]], 1)
