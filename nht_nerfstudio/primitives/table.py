"""The table of the kinds of primitive. A new kind is entered here."""

from typing import TYPE_CHECKING, Literal

from nht_nerfstudio.primitives.gaussian import GAUSSIAN
from nht_nerfstudio.primitives.kind import Kind
from nht_nerfstudio.primitives.surfel import Surfel
from nht_nerfstudio.primitives.triangle import Triangle

KINDS: dict[str, Kind] = {kind.name: kind for kind in (GAUSSIAN, Surfel(), Triangle())}

if TYPE_CHECKING:
    KindName = str
else:
    # The command line offers the members of a Literal as the choices of a flag.
    KindName = Literal[tuple(KINDS)]
