"""PlayCanvas's SOG file of splats, in version 2: a zip of lossless WebP pictures and a meta.json.

See docs/formats.md, and https://developer.playcanvas.com/user-manual/gaussian-splatting/formats/sog-v2/.
"""

import io
import json
import math
import zipfile
from typing import BinaryIO

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.primitives.ellipsoid import unit_quats, without_largest
from nht_nerfstudio.primitives.morton import neighbourly_order

_VERSION = 2
_SH_BANDS = 3
_CODEBOOK_SIZE = 256
_MAX_POSITION = 2**16 - 1
# A rotation's alpha is this, plus the index of the component that is left out.
_FIRST_QUAT_MODE = 252
_PALETTE_COLUMNS = 64
# The higher harmonics share a palette, which has an entry for this many splats, up to a limit.
_SPLATS_PER_ENTRY = 8
_MAX_PALETTE = 16_384
_PALETTE_SAMPLES = 200_000
_ROUNDS = 8
# At most this share of the splats may have fewer than this many steps of position across their radius.
_MAX_SPOILT_SHARE = 0.05
_MIN_STEPS_PER_RADIUS = 2
_DISTANCES_AT_ONCE = 1 << 24


def write_sog(file: BinaryIO, splats: Primitives) -> None:
    """Writes Gaussians whose features are spherical harmonics up to degree 3. Readers take y for down."""
    splats = splats.to("cpu")
    splats = splats.rows(neighbourly_order(splats.means))
    count = len(splats.means)

    logarithms = splats.means.sign() * splats.means.abs().log1p()
    low, high = logarithms.aminmax(dim=0)
    positions = ((logarithms - low) / (high - low).clamp(min=1e-30) * _MAX_POSITION).round().long()
    scale_book, scales = _coded(splats.scales)
    colour_book, colours = _coded(splats.features[:, :3])
    palette, labels = _palette_of(splats.features[:, 3:])
    band_book, entries = _coded(palette)

    width = 4 * math.ceil(math.sqrt(count) / 4)
    pictures = {
        "means_l": _webp(positions & 255, width),
        "means_u": _webp(positions >> 8, width),
        "scales": _webp(scales, width),
        "quats": _webp(_smallest_three(splats.quats), width),
        "sh0": _webp(torch.column_stack([colours, (255 * splats.opacities.sigmoid()).round().long()]), width),
        "shN_centroids": _webp(entries.view(-1, 3), _PALETTE_COLUMNS * palette.shape[1] // 3),
        "shN_labels": _webp(torch.column_stack([labels & 255, labels >> 8, 0 * labels]), width),
    }
    meta = {
        "version": _VERSION,
        "asset": {"generator": "nht-nerfstudio"},
        "count": count,
        "means": {"mins": low.tolist(), "maxs": high.tolist(), "files": ["means_l.webp", "means_u.webp"]},
        "scales": {"codebook": scale_book, "files": ["scales.webp"]},
        "quats": {"files": ["quats.webp"]},
        "sh0": {"codebook": colour_book, "files": ["sh0.webp"]},
        "shN": {
            "count": len(palette),
            "bands": _SH_BANDS,
            "codebook": band_book,
            "files": ["shN_centroids.webp", "shN_labels.webp"],
        },
    }
    members = {f"{name}.webp": data for name, data in pictures.items()}
    with zipfile.ZipFile(file, "w") as archive:
        for name, data in (members | {"meta.json": json.dumps(meta, separators=(",", ":")).encode()}).items():
            archive.writestr(zipfile.ZipInfo(name), data)  # It has no date, so the same splats give the same bytes.


def fits_sog(splats: Primitives) -> bool:
    """Tells whether the steps of position, which grow with the distance from the origin, suit the splats' sizes."""
    logarithms = splats.means.sign() * splats.means.abs().log1p()
    steps = (1 + splats.means.abs()) * (logarithms.amax(0) - logarithms.amin(0)) / _MAX_POSITION
    is_spoilt = splats.kind.radii(splats) < _MIN_STEPS_PER_RADIUS * steps.amax(1)
    return bool(is_spoilt.float().mean() <= _MAX_SPOILT_SHARE)


def _coded(values: Tensor) -> tuple[list[float], Tensor]:
    """Returns a codebook, and the index of each value's nearest entry. Half of the entries are spread evenly."""
    ordered = values.flatten().sort().values
    quantiles = ordered[torch.linspace(0, len(ordered) - 1, _CODEBOOK_SIZE, dtype=torch.float64).long()]
    book = (quantiles + torch.linspace(float(ordered[0]), float(ordered[-1]), _CODEBOOK_SIZE)) / 2
    return [round(entry, 6) for entry in book.tolist()], torch.bucketize(
        values.contiguous(), (book[1:] + book[:-1]) / 2
    )


def _palette_of(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Runs k-means on some of the vectors [N, D]. Returns the means [K, D], and the nearest to each vector [N]."""
    size = min(math.ceil(len(vectors) / _SPLATS_PER_ENTRY), _MAX_PALETTE)
    samples = vectors[:: math.ceil(len(vectors) / _PALETTE_SAMPLES)]
    palette = samples[torch.linspace(0, len(samples) - 1, size).long()]
    for _ in range(_ROUNDS):
        labels = _nearest(samples, palette)
        counts = labels.bincount(minlength=size)[:, None]
        palette = (torch.zeros_like(palette).index_add_(0, labels, samples) / counts).where(counts > 0, palette)
    return palette, _nearest(vectors, palette)


def _nearest(vectors: Tensor, palette: Tensor) -> Tensor:
    squares = palette.square().sum(1)
    parts = vectors.split(_DISTANCES_AT_ONCE // len(palette))
    return torch.cat([torch.from_numpy(squares.addmm(part, palette.T, alpha=-2).numpy().argmin(1)) for part in parts])


def _smallest_three(quats: Tensor) -> Tensor:
    """Returns [N, 4] bytes: the three smaller of w, x, y and z, once the largest is positive, and then its index."""
    others, largest = without_largest(unit_quats(quats))
    return torch.column_stack([(255 * (0.5 + others / math.sqrt(2))).round().long(), _FIRST_QUAT_MODE + largest])


def _webp(pixels: Tensor, width: int) -> bytes:
    """Lays out bytes [N, 3 or 4] row by row."""
    padded = functional.pad(pixels, (0, 0, 0, -len(pixels) % width)).clamp(0, 255).byte()
    data = io.BytesIO()
    # Without `exact`, the colour of a pixel with no alpha would be lost.
    Image.fromarray(padded.view(-1, width, pixels.shape[1]).numpy()).save(data, "webp", lossless=True, exact=True)
    return data.getvalue()
