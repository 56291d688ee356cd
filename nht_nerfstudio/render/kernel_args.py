"""The arguments of the compiled module `_native`, which reads them by the names of their fields.

Each class mirrors the struct of the same name in csrc/core/args.h or csrc/cpu/kernels.h. Tensors
must be contiguous and need no gradient, and they are float32 unless a note says otherwise. The caller allocates the
outputs. `v_x` is the gradient of the loss by x, as in gsplat.
"""

import math
from typing import NamedTuple

from torch import Tensor

from nht_nerfstudio.render.blend import Blended


class Parameters(NamedTuple):
    """The fields of `Primitives` that decide a primitive's shape, or their gradients."""

    means: Tensor
    quats: Tensor
    scales: Tensor
    opacities: Tensor


class Camera(NamedTuple):
    camera_to_world: Tensor
    """[3, 4] a rigid pose. The camera looks along -z."""
    order_by_distance: bool
    """If this is false, primitives are sorted by depth along the optical axis."""
    pixel_angle: float
    """The rays of neighbouring pixels are at this angle."""
    pixel_size: float
    """The origins of neighbouring rays are this far apart."""


class Rays(NamedTuple):
    """One ray per pixel, in the camera's frame."""

    directions: Tensor
    """[3, H, W] unit vectors, and zero where a pixel has no ray."""
    origins: Tensor | None
    """[3, H, W], or None if all rays start at the camera's centre."""


class ConeTree(NamedTuple):
    """Bounds on the rays. The first nodes are the tiles, in row-major order, and the last is the root."""

    cones: Tensor
    """[nodes, 8, 16] one cone for each child of each node."""
    children: Tensor
    """[nodes, 16] int32, the node of each child."""


class RayGridArgs(NamedTuple):
    """Interpolates the rays of a photo's pixels [top::stride, left::stride], and bounds them: csrc/core/ray_grid.h."""

    rays: Rays
    """Output. Without a coarse grid they are an input, and are only bounded."""
    tree: ConeTree
    """Output."""
    coarse: Rays | None = None
    """The rays of every `step`th pixel, to past the last. A direction is NaN where there is no ray."""
    step: int = 1
    stride: int = 1
    top: int = 0
    left: int = 0


class CentreLimits(NamedTuple):
    """Limits on a primitive's centre in the camera's frame. All but the depth are coordinates over the depth."""

    min_depth: float
    left: float = -math.inf
    right: float = math.inf
    bottom: float = -math.inf
    top: float = math.inf


class SetupArgs(NamedTuple):
    """Set-up activates each primitive's parameters and moves them into the camera's frame."""

    parameters: Parameters
    camera: Camera
    min_weight: float
    pixel_filter: float
    shapes: Tensor
    """Output: [N, engine.shape_floats] in a layout that only the kernels know."""
    keys: Tensor
    """Output: [N] the blending order. A primitive that cannot be drawn gets infinity."""
    centre_limits: CentreLimits | None = None
    """If these are given, a primitive outside them is not drawn."""


class SetupBackwardArgs(NamedTuple):
    parameters: Parameters
    camera: Camera
    gradients_and_stats: Tensor
    """The output of the same name in `BlendBackwardArgs`."""
    v_parameters: Parameters
    """Output: the gradients by the parameters."""
    weights: Tensor
    """Output: [N] `DensificationStats.weights`."""
    errors: Tensor
    """Output: [N] `DensificationStats.errors`."""


class BinArgs(NamedTuple):
    """Binning lists the primitives that may touch each tile."""

    rays: Rays
    tree: ConeTree
    shapes: Tensor
    keys: Tensor
    features: Tensor
    """[N, F]. A primitive whose features would not be finite in half precision is left out."""
    outlines: Tensor | None = None
    """Output: [N, engine.outline_floats] a faster form of the shapes, for rays from the camera's centre."""


class Frame(NamedTuple):
    """What blending reads, forward and backward. A pair is one primitive in one tile's list."""

    rays: Rays
    tree: ConeTree
    shapes: Tensor
    features: Tensor
    """[N, F] on the CPU. CUDA takes the half-precision copy that its binning makes."""
    encoding: str
    """One of "sincos", "cos", "relu", "identity" and "flat"."""
    min_weight: float
    filtered: bool
    """Whether the shapes were set up with a pixel filter."""
    first_pair_from_tile: Tensor
    """[tiles + 1] int64."""
    primitive_from_pair: Tensor
    """[pairs] int32, front to back within a tile."""
    masks: object
    """Where in its tile each pair was blended. The forward pass writes this and the backward pass reads it.
    On CUDA it is [pairs] int32, and must start as zeros. On the CPU it is a `HitLists`, or None to keep nothing."""
    outlines: Tensor | None = None
    """The output of the same name in `BinArgs`."""
    median: bool = False
    """As in `BlendOptions`."""


class BlendBackwardArgs(NamedTuple):
    out: Blended
    v_out: Blended
    errors: Tensor | None
    """[H, W] the pixels' errors, to be shared out among the primitives."""
    gradients_and_stats: Tensor
    """Output: [N, engine.gradient_and_stats_floats] the gradient by each shape, and its densification statistics, in
    a layout that only the kernels know."""
    v_features: Tensor
    """Output: [N, F]."""
    v_rays: Tensor | None = None
    """Output, if it is wanted: `RayGradients.planes`. It must be zero beforehand."""


class OutputArgs(NamedTuple):
    """Makes the images of `Scene.render` on the CPU. The last four fields are the outputs, each [H, W, C]."""

    frame: Blended
    """The finished colours stand in place of the harmonics."""
    camera_to_world: Tensor
    rgb: Tensor
    depth: Tensor
    accumulation: Tensor
    normals: Tensor


class SphericalArgs(NamedTuple):
    """Colours from spherical harmonics. Given the gradients' fields, the kernel runs backward."""

    features: Tensor
    """[N, 48] the coefficients."""
    offsets: Tensor
    """[N, 3] from the camera to each primitive."""
    colours: Tensor
    """Output of the forward pass: [N, 3]."""
    v_colours: Tensor | None = None
    v_features: Tensor | None = None
    """Output of the backward pass."""
    v_offsets: Tensor | None = None
    """Output of the backward pass."""


class Network(NamedTuple):
    """The decoder, without the pixels that it runs on."""

    weights: Tensor
    """The CPU takes them as they are stored. CUDA takes half precision, with each matrix cut into squares of 16x16."""
    width: int
    layers: int
    outputs: int
    view: Tensor | None
    """[3, 4] the affine map from a direction to the argument of the spherical harmonics."""


class DecoderArgs(NamedTuple):
    """The decoder on the CPU. decoder/network.py describes the network and the layout of its weights."""

    weights: Tensor
    width: int
    layers: int
    outputs: int
    harmonics: Tensor
    """[channels, P]."""
    directions: Tensor | None
    """[3, P], or None for a network that sees no direction."""
    view: Tensor | None
    """[3, 4] the affine map from a direction to the argument of the spherical harmonics."""


class Decoded(NamedTuple):
    """The decoder's outputs, or their gradients."""

    colours: Tensor
    """[outputs, P]."""
    hidden: Tensor | None
    """[width, P] the last hidden layer, if it is wanted."""


class Probe(NamedTuple):
    """An affine map of the decoder's last hidden layer."""

    matrix: Tensor
    """[R, width + 1], with the bias last."""
    out: Tensor
    """Output: [kept + 1, P] the first `kept` results, and then the sum of the squares of the rest."""


class DecoderGradients(NamedTuple):
    v_out: Decoded
    v_harmonics: Tensor
    """Output: [channels, P]."""
    v_weights: Tensor
    """Output, in the layout of the weights."""


class LossSums(NamedTuple):
    """The weighted sums over all pixels or SSIM windows of all colours. Each is a scalar."""

    absolute: Tensor
    squared: Tensor
    similarity: Tensor


class LossArgs(NamedTuple):
    """The photometric loss and its gradient, in one pass."""

    image: Tensor
    """[3, H, W]."""
    target: Tensor
    """[3, H, W]."""
    weights: Tensor | None
    """[H, W] the weight of each pixel, and of the window that is centred on it. None stands for ones."""
    v_absolute: Tensor
    """The loss's gradient by `sums.absolute`, as a scalar."""
    v_similarity: Tensor
    """The loss's gradient by `sums.similarity`, as a scalar."""
    sums: LossSums
    """Output: float64. The sums must start as zeros."""
    v_image: Tensor
    """Output: [3, H, W]."""


class ParameterGroup(NamedTuple):
    """One field of `Primitives` with Adam's moments. All four tensors are [N, columns]."""

    values: Tensor
    gradients: Tensor | None
    """Frozen geometry has None."""
    exp_avg: Tensor
    exp_avg_sq: Tensor
    rate: float


class Adam(NamedTuple):
    beta1: float
    beta2: float
    first_correction: float
    """This factor corrects the bias of the first moment."""
    second_correction: float
    """This factor corrects the bias of the second moment's root."""
    epsilon: float


class UpdateArgs(NamedTuple):
    """One optimiser step, in place. `training.optimiser.Update` describes the fields that it has too."""

    means: ParameterGroup
    quats: ParameterGroup
    scales: ParameterGroup
    opacities: ParameterGroup
    features: ParameterGroup
    leading_features: int
    leading_rate: float
    extra_variation_rate: float
    variation_decay: float
    means_rate_per_radius: float
    seen: Tensor | None
    """[N]. Only primitives with more than 0 here take a step. None stands for all."""
    adam: Adam
    opacity_weight: float
    """The regulariser's gradient by each opacity."""
    scale_weight: float
    """The regulariser's gradient by each scale."""
    needle_decay: float
    noise: float
    seed: int
    gradients_are_finite: bool
    """If that is known, the CPU does not look for a primitive at fault."""
    fault_in_loss: Tensor
    """A scalar that is 1 if the loss is not finite, and otherwise 0. Either fault skips the step."""
    fault_in_primitive: Tensor
    """Output: a scalar that must start as 0, and becomes 1 if a primitive is retired."""
