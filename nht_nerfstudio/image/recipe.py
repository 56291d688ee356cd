"""The constants of a fit. Times are fractions of the run."""

from dataclasses import dataclass

STEPS = 1200


@dataclass(frozen=True)
class Recipe:
    steps: int = STEPS
    stratum: int = 2
    """A step sees one pixel of each square of this side."""
    width: int = 16
    layers: int = 1
    extra_latents: int = 0
    spacing: float = 1.0

    position_rate: float = 0.04
    """Relative to the size of the vertex's triangles."""
    feature_rate: float = 0.02
    weight_rate: float = 0.002
    last_rate: float = 0.25
    momentum: float = 0.8
    remesh_every: int = 3

    refinements: int = 30
    start_share: float = 0.3
    growth: float = 0.35
    churn: float = 0.1
    mse_power: float = 0.5
    inset: float = 0.5
    refine_until: float = 0.65
    snap_from: float = 0.72
    round_from: float = 0.84
    round_until: float = 0.98
    decay_from: float = 0.5
    min_pixels: int = 3

    slope: float = 1.0
    coarseness: float = 1.0
    penalty: float = 0.5
    penalty_width: float = 1.0
    dead_zone: float = 0.1
    noise: float = 0.0
