"""Where a visitor's first drags lead: cameras that leave the path that was filmed."""

import math

from nht_nerfstudio.novel_views.extent import SceneExtent
from nht_nerfstudio.scene.viewpoints import Viewpoint, as_pinhole, looking_at

_SWING = math.radians(30)
_STEP_BACK = 0.4  # This is a share of the distance to what the camera sees.


def off_path_views(extent: SceneExtent, camera: int) -> dict[str, Viewpoint]:
    """Returns a start camera and three that have left it, by what a label would call them. All look at one spot."""
    optics, pose = extent.viewpoints[camera]
    right, up, back, position = pose.T
    distance = extent.distances[camera]
    spot = position - distance * back
    cosine, sine = math.cos(_SWING), math.sin(_SWING)
    poses = {
        "as filmed": pose,
        "from above": looking_at(spot, spot + distance * (cosine * back + sine * up), up),
        "from the side": looking_at(spot, spot + distance * (cosine * back + sine * right), up),
        "a step back": looking_at(spot, position + _STEP_BACK * distance * back, up),
    }
    return {name: Viewpoint(as_pinhole(optics), moved) for name, moved in poses.items()}
