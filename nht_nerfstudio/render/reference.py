"""The definition of the rasteriser: every primitive against every ray, in float64, with no tiles.

It shares no code with the kernels, and autograd gives its gradients. It is for small scenes only.
Equations and sections are those of NHT (https://arxiv.org/abs/2604.01204).
"""

import torch
from torch import Tensor

from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.primitives.hits import Footprints, near
from nht_nerfstudio.render.blend import PAPER_BLEND, Blended, BlendOptions
from nht_nerfstudio.render.ray_grid import RayGrid, View

MIN_ALPHA = 1 / 255
MAX_ALPHA = 0.99
MIN_TRANSMITTANCE = 1e-4
MAX_FEATURE = 65504.0

ENCODE = {
    "sincos": lambda latents: torch.stack([latents.sin(), latents.cos()], dim=-1).flatten(-2),
    "cos": torch.cos,
    "relu": torch.relu,
    "identity": lambda latents: latents,
}


def render(primitives: Primitives, view: View, blend_options: BlendOptions = PAPER_BLEND) -> tuple[Blended, Tensor]:
    """Returns the blended image, and the [H, W] pixels at which some threshold is too close for float32 to call."""
    pose = view.camera_to_world.double()
    rotation = pose[:, :3]
    position = pose[:, 3]
    ray_grid = view.ray_grid
    drawn = _front_to_back(primitives, pose, ray_grid.wide)
    if blend_options.cull_by_centre and (limits := ray_grid.centre_limits) is not None:
        x, y, z = ((drawn.centres - position) @ rotation).T
        in_window = (
            (limits.left <= x / -z) & (x / -z <= limits.right) & (limits.bottom <= y / -z) & (y / -z <= limits.top)
        )
        drawn = drawn.rows(in_window & (-z >= limits.min_depth))
    has_ray = ray_grid.has_ray.flatten()[:, None]
    rays = ray_grid.directions.double().flatten(1).T.where(has_ray, 1) @ rotation.T
    starts = torch.zeros_like(rays) if ray_grid.origins is None else ray_grid.origins.double().flatten(1).T
    starts = starts @ rotation.T + position
    footprints = ray_grid.pixel_angle * (drawn.centres - position).norm(dim=1) + ray_grid.pixel_size
    phase_variances = None
    if blend_options.pixel_filter:
        textured = blend_options.encoding in ENCODE
        filters = _filter_footprints(drawn.centres - position, -rotation[:, 2], ray_grid, blend_options.pixel_filter)
        drawn, phase_variances = drawn.kind.reference_filter(drawn, filters, textured)

    # Alpha blending (equation 2). Below, r indexes rays, n primitives and v their vertices.
    hits = drawn.kind.reference_hits(drawn, starts, rays, footprints)
    responses = drawn.opacities.sigmoid() * hits.windows
    counted = (responses >= MIN_ALPHA) & (hits.distances > 0) & has_ray
    alphas, near_min_weight = _without_light_hits(responses.clamp(max=MAX_ALPHA) * counted, blend_options.min_weight)
    transmittance_after = torch.cumprod(1 - alphas, dim=1)
    weights = alphas * transmittance_after / (1 - alphas) * (transmittance_after > MIN_TRANSMITTANCE)

    # The rendering equation (equation 3), up to the decoder.
    if blend_options.encoding == "sh":
        harmonics = (weights @ spherical_colours(drawn.features, drawn.centres - position)).T
    elif blend_options.encoding == "flat":
        harmonics = (weights @ drawn.features).T
    else:
        vertex_features = drawn.features.unflatten(1, (drawn.kind.vertices, -1))
        latents = torch.einsum("rnv,nvl->rnl", hits.barycentrics, vertex_features)
        encoded = ENCODE[blend_options.encoding](latents)
        if phase_variances is not None and blend_options.encoding == "sincos":
            encoded = encoded * torch.exp(-phase_variances / 2).repeat_interleave(2, dim=1)
        harmonics = torch.einsum("rn,rnc->cr", weights, encoded)

    cosines = rays @ hits.normals.T
    normal = (weights * torch.where(cosines > 0, -1, 1)) @ hits.normals @ rotation
    distance = (weights * hits.distances).sum(1)
    distance_squared = (weights * hits.distances.square()).sum(1)
    surface = torch.stack([distance, *normal.T, distance_squared])

    too_close = hits.borderline | near_min_weight
    too_close |= near(responses, MIN_ALPHA, 2e-3)
    too_close |= (responses >= MIN_ALPHA) & (hits.distances.abs() < 1e-5)
    too_close |= counted & near(responses, MAX_ALPHA, 1e-4)
    too_close |= counted & near(transmittance_after, MIN_TRANSMITTANCE, 5e-3)
    too_close |= counted & (cosines.abs() < 1e-5)
    if blend_options.encoding == "relu":
        too_close |= counted & (latents.abs() < 1e-4).any(-1)

    size = ray_grid.height, ray_grid.width
    blended = Blended(harmonics.unflatten(1, size), weights.sum(1).view(size), surface.unflatten(1, size))
    return blended, too_close.any(1).view(size)


def spherical_colours(coefficients: Tensor, offsets: Tensor) -> Tensor:
    """[N, 48], [N, 3] -> [N, 3]: the colours of 3DGS (https://arxiv.org/abs/2308.04079).

    The real spherical harmonics, with the Condon-Shortley phase, come from their recurrences in degree n and order m.
    """
    x, y, z = (offsets / offsets.norm(dim=1, keepdim=True)).T
    colours = offsets.new_full(offsets.shape, 0.5)
    by_function = coefficients.unflatten(1, (16, 3))
    cosine = torch.ones_like(x)
    sine = torch.zeros_like(x)
    diagonal = (4 * torch.pi) ** -0.5
    for m in range(4):
        previous = torch.zeros_like(x)
        legendre = torch.full_like(x, diagonal * (2**0.5 if m else 1))
        for n in range(m, 4):
            zonal = n * n + n
            terms = cosine[:, None] * by_function[:, zonal + m] + sine[:, None] * by_function[:, zonal - m]
            colours = colours + legendre[:, None] * terms
            following = (z * legendre - _recurrence_factor(n, m) * previous) / _recurrence_factor(n + 1, m)
            previous = legendre
            legendre = following
        cosine, sine = cosine * x - sine * y, sine * x + cosine * y
        diagonal *= -(((2 * m + 3) / (2 * m + 2)) ** 0.5)
    return colours.clamp(min=0)


def _recurrence_factor(degree: int, order: int) -> float:
    return ((degree * degree - order * order) / abs(4 * degree * degree - 1)) ** 0.5


def _front_to_back(primitives: Primitives, pose: Tensor, wide: bool) -> Primitives:
    """Returns the primitives that can be drawn, in blending order and in float64."""
    drawable = primitives.finite_rows() & (primitives.features.abs() <= MAX_FEATURE).all(1)
    drawn = primitives.rows(drawable).map(lambda tensor: tensor.double())
    offsets = drawn.centres - pose[:, 3]
    keys = offsets.norm(dim=1) if wide else -offsets @ pose[:, 2]
    return drawn.rows(keys.argsort(stable=True))


def _filter_footprints(offsets: Tensor, forward: Tensor, ray_grid: RayGrid, pixel_filter: float) -> Footprints:
    """`offsets` [N, 3] run from the camera to the primitives, and `forward` [3] along the camera's axis."""
    ranges = offsets.norm(dim=1) if ray_grid.wide else (offsets @ forward).abs()
    widths = ray_grid.pixel_angle * ranges + ray_grid.pixel_size
    directions = offsets / offsets.norm(dim=1, keepdim=True) if ray_grid.pixel_angle else forward.expand_as(offsets)
    return Footprints(directions, pixel_filter * widths.square())


def _without_light_hits(alphas: Tensor, min_weight: float) -> tuple[Tensor, Tensor]:
    """Zeroes the alphas that would weigh less than `min_weight`. Also returns which were close to it."""
    weights = torch.zeros_like(alphas)
    transmittance = alphas.new_ones(len(alphas))
    for n, alpha in enumerate(alphas.detach().T):
        weights[:, n] = alpha * transmittance
        transmittance = transmittance - weights[:, n] * (weights[:, n] >= min_weight)
    return alphas * (weights >= min_weight), near(weights, min_weight, 1e-3)
