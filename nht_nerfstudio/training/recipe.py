"""Every setting of a training run."""

import math
from dataclasses import dataclass, fields
from typing import Literal, get_args

from nht_nerfstudio.render.native import MAX_PRIMITIVES
from nht_nerfstudio.scene.appearance import Appearance, require

StrategyName = Literal["opacity", "error", "squared-error"]
PoseMode = Literal["off", "SO3xR3", "SE3"]


@dataclass
class Recipe(Appearance):
    """The defaults are the paper's. Times are fractions of the run, so that a short run is a whole run."""

    max_primitives: int = 1_000_000
    """The most primitives that the scene grows to. As a flag, None lets the capture decide."""
    mend_seed_points: bool = False
    """Whether seed points that do not fit the photos are replaced, and the gaps between them filled."""
    dense_start: bool = False
    """Whether the photos' depth maps give further seed points, on plain walls and in the sky too."""
    seed_colors: bool = False
    """Whether the features start from the seed points' colours, and not wholly at random."""
    start_flat: bool = False
    """Whether the primitives start flat on the surface that their neighbours form, and not round."""
    initial_opacity: float = 0.5
    """Opacity of a primitive at the start."""
    initial_scale: float = 0.1
    """Size of a primitive at the start, relative to the distance to its three nearest neighbours."""
    pixel_strides: tuple[int, ...] = (1,)
    """Trains coarse to fine. The run is cut into one equal part per entry, and a step of a part with stride n
    trains on every nth pixel of every nth row of a photo. With no entry, the photos' size decides."""

    draw_background: bool = False
    """Whether a step draws a flat background behind the scene, as every other render does: a random colour for a photo
    with alpha, or the photo's own backdrop. Otherwise the decoder has to paint the empty pixels."""
    ssim_weight: float = 0.1
    """Share of D-SSIM in the image loss. The rest is L1."""
    rmse_weight: float = 0.0
    """Weight of the root mean square error in the loss. Unlike L1, it pulls hardest where the error is largest."""
    alpha_weight: float = 0.2
    """Weight of the difference between the accumulation and a photo's alpha in the loss."""
    opacity_weight: float = 0.02
    """Weight of the mean opacity in the loss."""
    scale_weight: float = 0.005
    """Weight of the mean scale in the loss."""
    coverage_weight: float = 0.0
    """Weight of the mean of 1 - accumulation in the loss, which makes the surfaces in opaque photos opaque."""
    direction_weight: float = 0.0
    """Weight of the change in a pixel's colour when it is decoded from a random direction."""
    depth_weight: float = 0.0
    """Weight of the disagreement with each photo's depth map, which comes from a sensor or from stereo."""
    normal_weight: float = 0.0
    """Weight of the disagreement between the primitives' normals and those of the depth image, as in 2DGS."""
    distortion_weight: float = 0.0
    """Weight of the spread of a ray's hits, relative to its depth, as in 2DGS."""
    surface_start: float = 7000 / 30_000
    """Fraction of the run after which the losses on normals and distortion count."""

    semantic_head: bool = False
    """Whether to learn the photos' feature maps, which `nht features` makes."""
    semantic_weight: float = 1.0
    """Weight of the semantic head's loss: L1, in units of the features' length, plus a tenth of 1 - cosine."""
    semantic_pixels: int = 32_768
    """Pixels of a feature map that a step trains on."""

    clear_fog: bool = False
    """Whether faint primitives that drift up to the cameras are pruned, and none may grow until it reaches them."""
    clear_floaters: bool = False
    """Whether primitives are pruned in the space that the photos' depth maps show to be empty."""
    dropout: float = 0.0
    """The share of the primitives that a step leaves out, if the photos hardly overlap."""
    least_dropout: float = 0.0
    """The share of the primitives that a step leaves out in any case, so that a long run does not overfit."""
    rough_backdrop: bool = False
    """Whether a nearly plain backdrop, such as a cloth, is drawn as one flat colour, as an exactly plain one is."""
    leave_out_misposed: bool = False
    """Do not train on a stretch of photos at whose two ends the poses leap although the picture hardly changes."""
    steady_exposure: bool = False
    """Whether each photo's exposure, white balance and vignette are measured, and undone if they matter."""
    refine_cameras: bool = False
    """Whether each photo's pose, focal length and rolling shutter are measured, and corrected if they matter."""
    ignore_transients: bool = False
    """Look for people, cars and animals that pass through the photos, and do not train on them."""
    model_blur: bool = False
    """Measure each photo's motion blur, and compare a blurred photo with a render that is blurred alike."""
    correct_exposure: bool = False
    """Learn an affine map of each training photo's colours by gradient descent. Other views get the mean of the photos.
    Either value turns off the automatic correction of exposure, white balance and vignetting."""
    refine_poses: PoseMode = "off"
    """Learn a rigid correction of each training photo's pose, in one of nerfstudio's two parametrisations."""
    pose_shift_weight: float = 1e-2
    """Weight of the mean length of the corrections' translations in the loss."""
    pose_turn_weight: float = 1e-3
    """Weight of the mean angle of the corrections' rotations in the loss."""

    means_lr: float = 1.6e-4
    """Learning rate of the positions at the start, relative to the extent of the cameras."""
    scales_lr: float = 5e-3
    """Learning rate of the log scales, or of a triangle's log sharpness."""
    quats_lr: float = 1e-3
    """Learning rate of the rotations."""
    opacities_lr: float = 5e-2
    """Learning rate of the opacity logits."""
    features_lr: float = 1.5e-2
    """Learning rate of the features at the start."""
    decoder_lr: float = 6.8e-4
    """Learning rate of the decoder at the start."""
    poses_lr: float = 3e-4
    """Learning rate of the camera optimiser at the start."""
    exposure_lr: float = 2e-3
    """Learning rate of the exposure correction at the start."""
    rate_schedule: Literal["paper", "late"] = "paper"
    """How the learning rates decay: as in the paper, or all together and linearly over the later part of the run."""
    means_lr_radius: float = 0.0
    """A primitive of this radius, relative to the extent of the cameras, moves at means-lr, and others in proportion
    to their radius. With 0, all move at means-lr."""
    variation_gain: float = 1.0
    """How many times faster a latent's variation across its primitive learns than its mean."""
    variation_decay: float = 0.0
    """The share of that variation that an early step takes away, so that textures are plain where no photo looks."""
    needle_decay: float = 0.0
    """The share of the gap between a primitive's two largest log scales that an early step takes away."""
    adam_betas: tuple[float, float] = (0.9, 0.999)
    """The decay of the moments of the primitives' optimiser."""
    decoder_muon: bool = False
    """Whether the decoder's hidden layers learn by Muon, and not by Adam."""
    decoder_sampling: int = 1
    """In the CPU's native step, the decoder's weights learn from only every nth square of 8x8 pixels."""
    sparse_updates: bool = False
    """Whether a step leaves alone the primitives that it does not see."""

    refinement: StrategyName = "opacity"
    """Where new and relocated primitives go: onto opaque ones, as in 3DGS-MCMC and Triangle Splatting, or into those
    that show the most absolute error, or the most squared error. Each brings its own noise, growth and times."""
    refine_start: float = 500 / 30_000
    """Fraction of the run after which dead primitives are relocated and new ones added."""
    refine_stop: float = 25_000 / 30_000
    """Fraction of the run after which no more primitives are relocated or added."""
    refine_every: float = 100 / 30_000
    """Fraction of the run between two rounds of relocating and adding primitives."""
    growth: float = 1.05
    """Factor by which each round of densification multiplies the number of primitives."""
    full_at: float = 0.0
    """Fraction of the run at which max-primitives is reached, by growing faster if need be. 0 for no such aim."""
    cut_triangles_from: float = 24.0
    """The size from which a triangle is cut into four instead of cloned, in pixels from centroid to corner."""
    clone_shift: float = 0.75
    """How far a triangle's clone may lie from it, relative to its bounding box."""
    noise: float = 5e5
    """Strength of the random walk of faint primitives."""
    color_only: float = 0.1
    """Last fraction of the run, in which only the features and the decoder learn."""

    def check(self) -> None:
        super().check()
        for field in fields(Recipe):
            if field.type is float:
                require(self, field.name, 0 <= getattr(self, field.name) < math.inf, "a number from 0 up")
        for name in (
            "ssim_weight",
            "refine_start",
            "refine_stop",
            "refine_every",
            "full_at",
            "surface_start",
            "color_only",
            "variation_decay",
            "needle_decay",
        ):
            require(self, name, getattr(self, name) <= 1, "from 0 to 1")
        require(self, "max_primitives", 1 <= self.max_primitives <= MAX_PRIMITIVES, f"from 1 to {MAX_PRIMITIVES:,}")
        require(self, "initial_scale", self.initial_scale > 0, "more than 0")
        require(self, "initial_opacity", 0.01 <= self.initial_opacity <= 0.99, "from 0.01 to 0.99")
        require(self, "refinement", self.refinement in get_args(StrategyName), " or ".join(get_args(StrategyName)))
        require(self, "refine_poses", self.refine_poses in get_args(PoseMode), " or ".join(get_args(PoseMode)))
        require(self, "semantic_head", self.textured or not self.semantic_head, "False for sh, which has no decoder")
        require(self, "semantic_pixels", self.semantic_pixels >= 1, "at least 1")
        require(self, "decoder_sampling", 1 <= self.decoder_sampling <= 64, "from 1 to 64")
        require(self, "rate_schedule", self.rate_schedule in ("paper", "late"), "paper or late")
        are_decays = len(self.adam_betas) == 2 and all(0 <= beta < 1 for beta in self.adam_betas)
        require(self, "adam_betas", are_decays, "two numbers from 0 to less than 1")
        for name in ("dropout", "least_dropout"):
            require(self, name, getattr(self, name) < 1, "less than 1")
        require(self, "growth", self.growth >= 1, "at least 1")
        require(self, "pixel_strides", min(self.pixel_strides, default=0) >= 1, "one or more integers from 1 up")

    def appearance(self) -> Appearance:
        return Appearance(**{field.name: getattr(self, field.name) for field in fields(Appearance)})
