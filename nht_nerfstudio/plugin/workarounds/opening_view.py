"""Opening nerfstudio's viewer on a view of the scene.

Upstream: viewer/viewer.py, `Viewer.handle_new_client`, leaves the camera where viser puts it, which is near the origin
and so inside most scenes. `Viewer.__init__` calls `_setup` of each ViewerControl among the model's public attributes,
and nothing else hands ns-viewer's server to a method.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import viser
from nerfstudio.viewer.viewer import VISER_NERFSTUDIO_SCALE_RATIO, Viewer
from nerfstudio.viewer.viewer_elements import ViewerControl

from nht_nerfstudio.novel_views.extent import measure_extent
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.viewer.start_camera import go_to_start_camera

# From this many times a frustum's scale away, its photo spans less than about 10 degrees.
_CLEARANCE_IN_FRUSTUM_SCALES = 15


class OpeningView(ViewerControl):
    """Opens each page at the most central start camera. `current_scene` returns the model's scene.

    The viewer draws each training camera as a frustum with its photo, which from there would cover the whole render.
    So the frusta round that place are hidden while a page's camera is among them.
    """

    def __init__(self, current_scene: Callable[[], Scene]) -> None:
        self._current_scene = current_scene
        self._frusta_in_the_way: list[viser.CameraFrustumHandle] = []
        self._is_cleared = False
        self.has_viewer = False

    def _setup(self, viewer: Viewer) -> None:
        super()._setup(viewer)
        self.has_viewer = True
        # The scene is measured now, because training may be changing it when a page connects.
        self._extent = measure_extent(self._current_scene())
        self._after_frusta_are_added(self._find_frusta_in_the_way)
        viewer.viser_server.on_client_connect(self._on_connect)

    def _after_frusta_are_added(self, action: Callable[[], None]) -> None:
        """Upstream: `Viewer.init_scene` adds them later, when a page may be open already, and calls nothing of ours."""
        add_frusta = self.viewer.init_scene

        def init_scene(*args: Any, **kwargs: Any) -> None:
            add_frusta(*args, **kwargs)
            action()

        self.viewer.init_scene = init_scene

    def _find_frusta_in_the_way(self) -> None:
        frusta = self.viewer.camera_handles.values()
        self._frusta_in_the_way = [frustum for frustum in frusta if self._is_near_the_opening(frustum.position)]
        self._clear_the_way(True)

    def _on_connect(self, client: viser.ClientHandle) -> None:
        go_to_start_camera(client, self._extent, 0, torch.zeros(3), VISER_NERFSTUDIO_SCALE_RATIO)
        self._clear_the_way(True)
        client.camera.on_update(self._on_move)

    def _on_move(self, camera: viser.CameraHandle) -> None:
        is_near = self._is_near_the_opening(camera.position)
        if is_near != self._is_cleared:
            self._clear_the_way(is_near)

    def _clear_the_way(self, is_cleared: bool) -> None:
        self._is_cleared = is_cleared
        # The button "Hide Train Cams" shows for as long as the user wants to see them.
        are_wanted = self.viewer.hide_images.visible
        for frustum in self._frusta_in_the_way:
            frustum.visible = are_wanted and not is_cleared

    def _is_near_the_opening(self, position: np.ndarray) -> bool:
        opening = VISER_NERFSTUDIO_SCALE_RATIO * self._extent.viewpoints[0].pose[:, 3].numpy()
        clearance = _CLEARANCE_IN_FRUSTUM_SCALES * self.viewer.config.camera_frustum_scale
        return bool(np.linalg.norm(position - opening) < clearance)
