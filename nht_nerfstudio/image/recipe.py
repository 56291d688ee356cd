"""The constants of a fit. Times are fractions of the run."""

from dataclasses import dataclass

STEPS = 1000


@dataclass(frozen=True)
class Recipe:
    steps: int = STEPS
    stratum: int = 2
    """A step sees one pixel of each square of this side."""
    width: int = 16
    layers: int = 1
    spacing: float = 0.47
    """Of the first lattice, in pixels, at one bit per pixel. It goes with the spacing of the vertices."""
    snap_cost: float = 0.22
    """The lattice is then made so fine that plain rounding of the positions adds this share to the squared error."""
    respace_until: float = 0.4

    position_rate: float = 0.012
    """Relative to the size of the vertex's triangles."""
    feature_rate: float = 0.016
    weight_rate: float = 0.003
    momentum: float = 0.8
    decay_from: float = 0.5
    last_rate: float = 0.15
    """The share of the rates that is left at the end."""
    remesh_every: int = 3

    refinements: int = 30
    refine_until: float = 0.5
    start_share: float = 0.3
    """Of the vertices that the budget is likely to hold."""
    growth: float = 0.35
    """The most that one refinement adds to the vertices."""
    churn: float = 0.14
    """The share of the vertices that an early refinement replaces."""
    error_power: float = 0.75
    """The squared error's part in a triangle's score. The rest is the paper's DSSIM score."""
    inset: float = 0.8
    """How far a new vertex is from the centroid of its triangle, towards that of the error."""

    snap_from: float = 0.55
    snap_until: float = 0.7
    """Between these, the positions settle on the lattice."""
    try_every: int = 3
    """Steps between trials of moves on the lattice, from `snap_from` to `round_from`."""
    round_from: float = 0.84
    round_until: float = 0.98
    """Between these, the features settle on their codes."""

    coarseness: float = 0.35
    """Scales the squared steps of the features, from those that are best if errors are never made up for."""
    penalty: float = 0.7
    """Scales the price of the features' bits in the loss."""
    dead_zone: float = 0.2
    """In steps. A feature goes so much farther than half way to be nearer its prediction."""
