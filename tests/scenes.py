"""Small seeded scenes and cameras."""

from dataclasses import replace

import torch
from nerfstudio.cameras.cameras import Cameras, CameraType

from nht_nerfstudio.primitives import KINDS, Primitives
from nht_nerfstudio.render.cameras import view_from_camera
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.decoder import initial_weights
from nht_nerfstudio.scene.scene import Scene

DISTORTION = (0.12, -0.05, 0.01, 0.0, 0.004, -0.006)


def random_pose(seed=0):
    generator = torch.Generator().manual_seed(1000 + seed)
    x, y, z = torch.randn(3, generator=generator).tolist()
    rotation = torch.matrix_exp(torch.tensor([[0, -z, y], [z, 0, -x], [-y, x, 0]], dtype=torch.float64))
    return torch.cat([rotation.float(), torch.randn(3, 1, generator=generator)], dim=1)


def make_camera(width=37, height=29, kind=CameraType.PERSPECTIVE, distortion=None, focal=None, pose=None):
    focal = float(focal or max(width, height))
    return Cameras(
        (random_pose() if pose is None else pose)[None],
        focal,
        focal * 1.02,
        width / 2 + 0.3,
        height / 2 - 0.2,
        width=width,
        height=height,
        distortion_params=None if distortion is None else torch.tensor(distortion),
        camera_type=kind,
    )


def make_view(*args, **kwargs):
    return view_from_camera(make_camera(*args, **kwargs), torch.device("cpu"))


def random_primitives(pose, count=60, features=12, seed=0, size=0.12, distance=2.5, spread=0.7, kind="gaussian"):
    """A cloud `distance` in front of the camera at `pose`, with every kind of shape and opacity."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, generator=generator)

    in_camera = normal(count, 3) * spread + torch.tensor([0.0, 0.0, -distance])
    cloud = Primitives(
        KINDS["gaussian"],
        means=in_camera @ pose[:, :3].T + pose[:, 3],
        quats=normal(count, 4),
        scales=normal(count, 3) * 0.7 + torch.tensor(size).log(),
        opacities=normal(count) * 2.5 + 0.5,
        features=(normal(count, features) * 1.5).half().float(),  # As CUDA fetches them.
    )
    if kind == "surfel":
        return replace(cloud, kind=KINDS[kind], scales=cloud.scales[:, :2] + 0.3)
    if kind == "triangle":
        corners = cloud.means[:, None] + 3 * normal(count, 3, 3) * cloud.scales.exp()[:, :, None]
        return Primitives(
            KINDS[kind],
            corners.flatten(1),
            cloud.quats[:, :0],
            normal(count, 1) * 0.7 - 0.5,
            cloud.opacities,
            cloud.features,
        )
    return cloud


def with_gradients(primitives, dtype=torch.float32):
    return primitives.map(lambda tensor: tensor.detach().to(dtype).clone().requires_grad_())


def random_scene(pose=None, kind="gaussian", **options):
    features = 4 * KINDS[kind].vertices
    appearance = Appearance(primitive=kind, num_features=features, decoder_width=16, decoder_layers=2)
    primitives = random_primitives(random_pose() if pose is None else pose, features=features, kind=kind, **options)
    return Scene(primitives, initial_weights(appearance, torch.Generator().manual_seed(0)), appearance)
