"""The bindings' checks, and the ray grid."""

import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from nerfstudio.cameras.cameras import CameraType

from nht_nerfstudio import InputError, _native
from nht_nerfstudio.primitives import KINDS
from nht_nerfstudio.render import native
from nht_nerfstudio.render.blend import BlendOptions
from nht_nerfstudio.render.cameras import view_from_camera
from nht_nerfstudio.render.kernel_args import SphericalArgs
from nht_nerfstudio.render.rasterize import rasterize
from tests.backends import blend
from tests.scenes import DISTORTION, make_camera, make_view, random_pose, random_primitives


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"quats": torch.zeros(60, 3)}, r"setup.parameters.quats must have shape \[60, 4\], not \[60, 3\]"),
        ({"opacities": torch.zeros(59)}, r"opacities must have shape \[60\]"),
        ({"means": torch.zeros(60, 3).double()}, "means must be float32"),
        ({"features": torch.zeros(60, 6)}, "features must have a multiple of 4 columns"),
        ({"features": torch.zeros(60, 260)}, "up to 256"),
    ],
)
def test_errors_name_the_argument(change, message):
    with pytest.raises(ValueError, match=message):
        rasterize(random_primitives(random_pose()).changed(**change), make_view())


def test_fields_are_read_by_name():
    engine = native.cpu_engine()
    args = SphericalArgs(features=torch.zeros(2, 48), offsets=torch.ones(2, 3), colours=torch.zeros(2, 3))
    fields = args._asdict()
    engine.spherical(SimpleNamespace(**fields))
    assert (args.colours == 0.5).all()

    with pytest.raises(TypeError, match=r"spherical\.offsets must be a tensor"):
        engine.spherical(args._replace(offsets=None))
    with pytest.raises(ValueError, match=r"spherical\.colours must be contiguous"):
        engine.spherical(args._replace(colours=torch.zeros(3, 2).T))
    del fields["colours"]
    with pytest.raises(TypeError, match="spherical has no field named colours"):
        engine.spherical(SimpleNamespace(**fields))


def test_kinds_and_encodings_are_passed_by_name():
    with pytest.raises(ValueError, match=f"kind must be one of {', '.join(KINDS)}, not cube"):
        _native.Cpu("baseline", 1, "cube")
    with pytest.raises(ValueError, match=r"frame\.encoding must be one of sincos, .* not tanh"):
        rasterize(random_primitives(random_pose()), make_view(), BlendOptions("tanh"))


@pytest.mark.parametrize("kind", [CameraType.PERSPECTIVE, CameraType.FISHEYE, CameraType.ORTHOPHOTO])
def test_rays_are_nerfstudios(kind):
    camera = make_camera(kind=kind, distortion=DISTORTION)
    view, rays = view_from_camera(camera, torch.device("cpu")), camera.generate_rays(0)
    rotation, position = view.camera_to_world[:, :3], view.camera_to_world[:, 3]
    assert torch.allclose(view.ray_grid.directions.permute(1, 2, 0) @ rotation.T, rays.directions, atol=1e-5)
    origins = torch.zeros(3) if view.ray_grid.origins is None else view.ray_grid.origins.permute(1, 2, 0)
    assert torch.allclose(origins @ rotation.T + position, rays.origins, atol=1e-5)


def test_a_broken_build_fails_on_use_and_not_on_import():
    script = (
        "import sys; sys.modules['nht_nerfstudio._native'] = None\n"
        "from nht_nerfstudio.render import devices, native, rasterize; print('imported', devices.best_device())\n"
        "native.cpu_engine()"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "imported cpu\n" and "Install the package again" in result.stderr


@pytest.mark.usefixtures("backend")
def test_too_many_pairs_are_refused(monkeypatch):
    monkeypatch.setattr(native, "MAX_PAIRS", 1000)
    with pytest.raises(InputError, match=r"37x29 frame .* more than 1,000 tiles"):
        blend(random_primitives(random_pose(), 2000), make_view())
