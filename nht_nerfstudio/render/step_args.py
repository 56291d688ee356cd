"""The arguments of the CPU's training step. They mirror csrc/cpu/step_args.h, as kernel_args.py mirrors the rest."""

from typing import NamedTuple

from torch import Tensor

from nht_nerfstudio.render.kernel_args import (
    Adam,
    Camera,
    CentreLimits,
    ConeTree,
    Network,
    ParameterGroup,
    Parameters,
    Rays,
)


class StepScene(NamedTuple):
    parameters: Parameters
    features: Tensor
    encoding: str
    min_weight: float
    network: Network


class Background(NamedTuple):
    """A flat colour that shows where the scene is not opaque, in place of the decoder's colour for empty space."""

    colour: Tensor
    """[3]."""
    side: int
    """The colour of empty space is decoded at no more than this many pixels a side."""


class StepRenderArgs(NamedTuple):
    scene: StepScene
    camera: Camera
    centre_limits: CentreLimits | None
    rays: Rays
    tree: ConeTree
    background: Background | None
    block_means: bool
    """Whether each pixel gets the mean colour of its block of 2x2, as a blurred photo needs."""
    with_surface: bool
    """Whether the loss will have a term on depth."""
    max_pairs: int
    colours: Tensor
    """Output: [3, H, W]."""
    accumulation: Tensor
    """Output: [H, W]."""


class DepthTerm(NamedTuple):
    """The prior of training/extensions/depth.py."""

    logs: Tensor
    """`DepthMap.logs`."""
    map_stride: int
    stride: int
    """This and the next two are the step's `Subgrid`."""
    top: int
    left: int
    weight: float


class DirectionTerm(NamedTuple):
    """The prior of training/extensions/directions.py."""

    draws: Tensor
    """[P] int32. A sampled pixel is one of these, modulo the number of pixels."""
    anywhere: Tensor
    """[3, P] the directions that those pixels are decoded from."""
    unturned: Tensor
    """[3, 4] the affine map from such a direction to the argument of the spherical harmonics."""
    weight: float
    empty_colour: Tensor | None
    """[3] the colour that empty space is held to, if any."""
    empty_count: int
    """Empty space is decoded from so many of the first directions."""
    empty_weight: float


class StepLossArgs(NamedTuple):
    """The loss of training/loss.py, and the priors."""

    target: Tensor
    """[3, H, W]."""
    weights: Tensor | None
    """[H, W]."""
    cover: Tensor | None
    """[H, W] what the accumulation should be. None stands for ones."""
    ssim_weight: float
    rmse_weight: float
    cover_weight: float
    depth: DepthTerm | None
    directions: DirectionTerm | None


class StepBackwardArgs(NamedTuple):
    loss: StepLossArgs
    errors: Tensor | None
    """[H, W] the pixels' errors, to be shared out among the primitives."""
    decoder_sampling: int
    """The gradient by the decoder's weights is estimated from every nth square of 8x8 pixels."""
    turn: int
    """This decides which squares those are. The mean over n turns is the exact gradient."""
    zeroes_unseen: bool
    """If this is false, the gradients of a primitive whose weight is 0 mean nothing."""
    v_parameters: Parameters
    """Output, as are all that follow."""
    v_features: Tensor
    v_weights: Tensor
    weights: Tensor
    """[N] `DensificationStats.weights`."""
    primitive_errors: Tensor
    """[N] `DensificationStats.errors`."""
    v_colours: Tensor
    v_rays: Tensor | None
    """`RayGradients.planes`, if they are wanted. They must be zero beforehand."""


class StepResult(NamedTuple):
    """What the backward pass returns. The first six are the loss's weighted terms."""

    image: float
    rmse: float
    coverage: float
    depth: float
    directions: float
    empty_space: float
    mse: float
    loss_is_finite: bool
    """The decoder's gradient counts as part of the loss."""
    gradients_are_finite: bool
    """If this is false, a primitive may be at fault."""


class NetworkUpdateArgs(NamedTuple):
    """The decoder's step, in place: Muon for the hidden layers and Adam for the last."""

    width: int
    layers: int
    outputs: int
    inputs: int
    """This is their number after padding."""
    weights: ParameterGroup
    """The flat tensors are viewed as [any, width]. Muon keeps its momentum in `exp_avg`. The rate is Adam's."""
    muon_rate: float
    adam: Adam
