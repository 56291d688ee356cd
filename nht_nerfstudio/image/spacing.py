"""How finely the file stores positions. Sharp, clean edges need a finer lattice than soft or noisy pictures do."""

import math

from nht_nerfstudio.image import nhti
from nht_nerfstudio.image.mesh import Lattice, Mesh
from nht_nerfstudio.image.refine import error_changes
from nht_nerfstudio.image.state import State

_FINEST, _COARSEST = 0.25, 2.0  # In pixels.
_MOST_CHANGE = 1.5  # At once, since the measure is noisy on a small mesh.


def lattice_for(width: int, height: int, spacing: float) -> Lattice:
    spacing = min(max(spacing, _FINEST), _COARSEST)
    return Lattice(width, height, *(min(math.ceil(side / spacing), nhti.MAX_SIDE) for side in (width, height)))


def respace(state: State) -> None:
    """Halving the spacing costs two bits a vertex, and takes three quarters off the error that rounding adds.

    A bit is worth a set share of the whole error, so at the best spacing rounding adds a set share too.
    """
    state.rearrange()
    rounded = state.texture._replace(mesh=Mesh(state.positions.round().int()))
    added, wanted = float(error_changes(state, rounded).sum()), state.recipe.snap_cost * state.squared_error
    change = min(max(math.sqrt(wanted / max(added, 1e-12)), 1 / _MOST_CHANGE), _MOST_CHANGE)
    width, height = state.lattice[:2]
    state.set_lattice(lattice_for(width, height, change / math.sqrt(math.prod(state.lattice.units_per_pixel))))
