"""The definition of the rasteriser: every primitive against every ray, in float64, with no tiles.

It shares no code with the kernels, and autograd gives its gradients. It is for small scenes only.
"""

import math

import torch
from torch import Tensor

from nht_nerfstudio.render.lens import View
from nht_nerfstudio.render.primitives import PAPER_SHADING, Blended, Primitives, Shading

MIN_ALPHA, MAX_ALPHA, MIN_TRANSMITTANCE = 1 / 255, 0.99, 1e-4
MAX_LOG_SCALE, MAX_FEATURE, MIN_QUAT_NORM = 18.0, 65504.0, 1e-12

_ROOT2, _ROOT6 = math.sqrt(2), math.sqrt(6)
TETRAHEDRON = ((_ROOT6, -_ROOT2, -1.0), (-_ROOT6, -_ROOT2, -1.0), (0.0, 2 * _ROOT2, -1.0), (0.0, 0.0, 3.0))

_ENCODE = {
    "sincos": lambda latents: torch.stack([latents.sin(), latents.cos()], dim=-1).flatten(-2),
    "cos": torch.cos,
    "relu": torch.relu,
    "identity": lambda latents: latents,
}


def barycentric(points: Tensor) -> Tensor:
    """[..., 3] -> [..., 4]: signed weights of the tetrahedron's vertices."""
    return 1 / 4 + points @ points.new_tensor(TETRAHEDRON).T / 12


def render(primitives: Primitives, view: View, shading: Shading = PAPER_SHADING) -> tuple[Blended, Tensor]:
    """Returns the blended image, and the [H, W] pixels at which some threshold is too close for float32 to call."""
    pose, lens = view.camera_to_world.double(), view.lens
    means, quats, log_scales, logits, features = _front_to_back(primitives, pose, lens.wide)
    log_scales = log_scales.clamp(-MAX_LOG_SCALE, MAX_LOG_SCALE)
    axes = _rotations(quats)
    whiten = axes.mT / log_scales.exp()[:, :, None]

    has_ray = (lens.directions != 0).any(0).flatten()
    rays = lens.directions.double().flatten(1).T.where(has_ray[:, None], 1) @ pose[:, :3].T
    starts = torch.zeros_like(rays) if lens.origins is None else lens.origins.double().flatten(1).T
    starts = starts @ pose[:, :3].T + pose[:, 3]

    # The rendering equation, up to the decoder. r indexes rays and n primitives.
    origins = torch.einsum("nij,rnj->rni", whiten, starts[:, None] - means)
    directions = torch.einsum("nij,rj->rni", whiten, rays)
    distances = -(origins * directions).sum(-1) / directions.square().sum(-1)
    points = origins + distances[..., None] * directions
    responses = logits.sigmoid() * torch.exp(-points.square().sum(-1) / 2)
    hits = (responses >= MIN_ALPHA) & (distances > 0) & has_ray[:, None]
    alphas, borderline = _without_light_hits(responses.clamp(max=MAX_ALPHA) * hits, shading.min_weight)
    remaining = torch.cumprod(1 - alphas, dim=1)
    weights = alphas * remaining / (1 - alphas) * (remaining > MIN_TRANSMITTANCE)
    latents = torch.einsum("rnv,nvl->rnl", barycentric(points), features.unflatten(1, (4, -1)))
    harmonics = torch.einsum("rn,rnc->cr", weights, _ENCODE[shading.encoding](latents))

    shortest = 2 - log_scales.flip(1).argmin(1)
    normals = axes[torch.arange(len(axes)), :, shortest]
    cosines = rays @ normals.T
    normal = (weights * torch.where(cosines > 0, -1, 1)) @ normals @ pose[:, :3]
    surface = torch.cat([(weights * distances).sum(1)[None], normal.T])

    close = _near(responses, MIN_ALPHA, 2e-3) | hits & (
        _near(responses, MAX_ALPHA, 1e-4) | _near(remaining, MIN_TRANSMITTANCE, 5e-3) | (cosines.abs() < 1e-5)
    )
    close |= borderline | (responses >= MIN_ALPHA) & (distances.abs() < 1e-5)
    if shading.encoding == "relu":
        close |= hits & (latents.abs() < 1e-4).any(-1)
    size = lens.height, lens.width
    blended = Blended(harmonics.unflatten(1, size), weights.sum(1).view(size), surface.unflatten(1, size))
    return blended, close.any(1).view(size)


def _front_to_back(primitives: Primitives, pose: Tensor, wide: bool) -> Primitives:
    """The primitives that can be drawn, in blending order."""
    geometry = torch.cat([*primitives[:3], primitives.opacities[:, None]], dim=1)
    sound = geometry.isfinite().all(1) & (primitives.features.abs() <= MAX_FEATURE).all(1)
    offsets = primitives.means[sound].double() - pose[:, 3]
    order = (offsets.norm(dim=1) if wide else -offsets @ pose[:, 2]).argsort(stable=True)
    return Primitives(*(tensor[sound][order].double() for tensor in primitives))


def _without_light_hits(alphas: Tensor, min_weight: float) -> tuple[Tensor, Tensor]:
    """Zeroes the alphas that would weigh less than `min_weight`. Also returns which were close to it."""
    weights, transmittance = torch.zeros_like(alphas), alphas.new_ones(len(alphas))
    for n, alpha in enumerate(alphas.detach().T):
        weights[:, n] = alpha * transmittance
        transmittance = transmittance - weights[:, n] * (weights[:, n] >= min_weight)
    return alphas * (weights >= min_weight), _near(weights, min_weight, 1e-3)


def _rotations(quats: Tensor) -> Tensor:
    """[N, 4] -> [N, 3, 3] by Rodrigues' formula. A zero quaternion gives the identity."""
    quats = quats.where(quats.norm(dim=1, keepdim=True) > MIN_QUAT_NORM, quats.new_tensor([1, 0, 0, 0]))
    w, x, y, z = (quats / quats.norm(dim=1, keepdim=True)).unbind(1)
    zero = torch.zeros_like(w)
    skew = torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], dim=1).view(-1, 3, 3)
    return torch.eye(3).to(quats) + 2 * w[:, None, None] * skew + 2 * skew @ skew


def _near(values: Tensor, threshold: float, relative: float) -> Tensor:
    return (values - threshold).abs() < relative * threshold
