"""The authors' files. No real one is published, so these are stand-ins, laid out as their source writes them."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch
from PIL import Image
from plyfile import PlyData, PlyElement

from nht_nerfstudio import InputError, load
from nht_nerfstudio.cli.main import main
from nht_nerfstudio.decoder.network import Network, spherical_harmonics
from nht_nerfstudio.primitives import GAUSSIAN, Primitives
from nht_nerfstudio.render import reference
from tests.formats.test_checkpoint import Payload
from tests.scenes import make_camera, make_view, random_pose, random_primitives

pytestmark = pytest.mark.usefixtures("in_float32")

SPLATS = random_primitives(random_pose(), features=48).by_name()
SPLATS["features"] = SPLATS["features"].half().float()


def layers(inputs=48, width=128, hidden=3, outputs=16):
    generator = torch.Generator().manual_seed(1)
    sizes = [inputs, *[width] * hidden, outputs]
    return [(torch.randn(b, a, generator=generator) / a**0.5).half().float() for a, b in pairwise(sizes)]


def state(matrices, dtype=torch.float32):
    return {"backbone.params": torch.cat([matrix.flatten() for matrix in matrices]).to(dtype)}


def they_draw(splats):
    """Returns the primitives whose centres are ahead of the camera, and project to within a tenth of its picture."""
    camera = make_camera()
    x, y, z = ((splats["means"] - random_pose()[:, 3]) @ random_pose()[:, :3]).T
    across = (camera.cx + camera.fx * x / -z) / camera.width
    down = (camera.cy - camera.fy * y / -z) / camera.height
    return Primitives(GAUSSIAN, **splats).rows(
        ((-z >= 0.01) & ((across - 0.5).abs() <= 0.6) & ((down - 0.5).abs() <= 0.6)).flatten()
    )


def their_picture(
    matrices, sh_scale=3.0, sh_degree=3, center_ray_encoding=False, enable_view_encoding=True, jit=True, **_
):
    """Returns the decoder's output for the blended harmonics, with no background added."""
    view = make_view()
    rays = make_camera().generate_rays(0).directions.flatten(0, 1).T
    rays = -random_pose()[:, 2:3].expand_as(rays) if center_ray_encoding else rays
    harmonics = reference.render(they_draw(SPLATS), view)[0].harmonics.flatten(1).float()
    view_channels = sh_degree**2 if enable_view_encoding else 0
    directions = spherical_harmonics(sh_scale * rays)[:view_channels]
    ones = torch.ones(matrices[0].shape[1] - len(harmonics) - view_channels, rays.shape[1])
    values = torch.cat([harmonics, directions, ones] if jit else [harmonics, ones, directions])
    for matrix in matrices[:-1]:
        values = (matrix @ values).relu()
    return (matrices[-1][:3] @ values).sigmoid().T.view(29, 37, 3)


def assert_draws(path, expected):
    scene = load(path, device="cpu")
    assert torch.equal(scene.primitives.means, SPLATS["means"])
    assert torch.equal(scene.to_capture, torch.eye(4).double())
    assert (scene.render(make_camera())["rgb"] - expected).abs().mean() < 1e-4 < expected.std() / 100


def save_checkpoint(path, matrices, config=None, rows=slice(None), **more):
    """Writes a checkpoint of the second release if there is a config, and otherwise one of the first."""
    dtype = torch.float32 if config is None else torch.float16
    splats = {
        name: tensor[rows].to(dtype if name == "features" else None, copy=True) for name, tensor in SPLATS.items()
    }
    decoders = {"deferred_module": state([-m for m in matrices], dtype), "deferred_ema": state(matrices, dtype)}
    settings = {} if config is None else {"deferred_module_config": {"feature_dim": 48, **config}}
    path.parent.mkdir(exist_ok=True)
    torch.save({"step": 9, "splats": splats, **decoders, **settings, **more}, path)
    return path


def save_ply(path, halves):
    features = SPLATS["features"].half().numpy().view(np.uint16) if halves else SPLATS["features"].numpy()
    tables = {"f_nht": features, "scale": SPLATS["scales"].numpy(), "rot": SPLATS["quats"].numpy()}
    columns = dict(zip("xyz", SPLATS["means"].numpy().T, strict=True)) | {"opacity": SPLATS["opacities"].numpy()}
    columns |= {f"{name}_{index}": column for name, table in tables.items() for index, column in enumerate(table.T)}
    vertices = np.rec.fromarrays(list(columns.values()), names=list(columns))
    comments = ["NHT_F16"] if halves else []
    PlyData([PlyElement.describe(vertices, "vertex")], comments=comments).write(str(path))
    side = {"state_dict": state([-m for m in layers()]), "ema": state(layers()), "config": {"feature_dim": 48}}
    torch.save(side, path.with_name(f"{path.stem}.deferred.pt"))
    return path


@pytest.mark.parametrize(
    ("config", "sizes"),
    [
        (None, {}),
        ({}, {}),
        ({"center_ray_encoding": True, "sh_scale": 1.0}, {}),
        (
            {"mlp_hidden_dim": 64, "mlp_num_layers": 2, "sh_degree": 2, "sh_scale": 2},
            {"inputs": 32, "width": 64, "hidden": 2},
        ),
        ({"enable_view_encoding": False}, {"inputs": 32}),
    ],
)
def test_checkpoints(tmp_path, config, sizes):
    matrices = layers(**sizes)
    assert_draws(save_checkpoint(tmp_path / "a.pt", matrices, config), their_picture(matrices, **config or {}))


@pytest.mark.parametrize("halves", [False, True])
def test_ply_files(tmp_path, halves):
    assert_draws(save_ply(tmp_path / "point_cloud_9.ply", halves), their_picture(layers()))


def test_the_first_generation_takes_its_settings_from_the_run(tmp_path):
    path = save_checkpoint(tmp_path / "ckpts" / "ckpt_9_rank0.pt", layers(width=32))
    with pytest.raises(InputError, match=r"needs its run's cfg\.yml"):
        load(path)
    (tmp_path / "cfg.yml").write_text(
        "deferred_mlp_hidden_dim: 32\ndeferred_opt_center_ray_encoding: true\ndeferred_opt_sh_scale: 2.0\n"
        f"strategy: !!python/object/apply:os.mkdir ['{tmp_path / 'ran'}']\n"
    )
    assert_draws(path, their_picture(layers(width=32), sh_scale=2.0, center_ray_encoding=True))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(("width", "outputs"), [(128, 128), (64, 64), (64, 128)])
def test_a_model_with_a_semantic_head_gives_its_colours(tmp_path, width, outputs):
    matrices = layers(width=width, outputs=outputs)
    head = {"auxiliary_head.weight": torch.zeros(512, outputs - 3), "auxiliary_head.bias": torch.zeros(512)}
    path = save_checkpoint(tmp_path / "a.pt", matrices, {"mlp_hidden_dim": width}, deferred_ema=state(matrices) | head)
    assert_draws(path, their_picture(matrices))


def test_what_they_cull_is_not_drawn(tmp_path):
    """One Gaussian is behind the camera and one far to its side. Both reach into the picture."""
    right, _, back, position = random_pose().T
    splats = {name: tensor.clone() for name, tensor in SPLATS.items()}
    splats["means"][:2] = position + torch.stack([0.02 * back + 0.3 * right, -back + 0.7 * right])
    splats["scales"][:2] = -1
    splats["opacities"][:2] = 3
    assert not torch.isin(splats["means"][:2], they_draw(splats).means).any()
    scene = load(save_checkpoint(tmp_path / "a.pt", layers(), {}, splats=splats), device="cpu")
    unculled = replace(scene, appearance=replace(scene.appearance, cull_by_centre=False))
    picture = scene.render(make_camera())["rgb"]
    assert torch.equal(picture, replace(unculled, primitives=they_draw(splats)).render(make_camera())["rgb"])
    assert (picture - unculled.render(make_camera())["rgb"]).abs().mean() > 0.005


def trained_layers(jit, steps):
    """Trains a small decoder as they do, from Xavier's weights and with Adam, on a colour that depends on the view."""
    generator = torch.Generator().manual_seed(0)
    network = Network(24, 32, 1)
    weights = network.initial_weights(generator).requires_grad_()
    adam = torch.optim.Adam([weights], lr=0.01)
    for _ in range(steps):
        harmonics, rays = torch.randn(27, 64, generator=generator).split([24, 3])
        parts = spherical_harmonics(3 * rays / rays.norm(dim=0)), torch.ones(15, 64)
        first, last = network.matrices(weights)
        colours = (last[:3] @ (first @ torch.cat([harmonics, *(parts if jit else parts[::-1])])).relu()).sigmoid()
        adam.zero_grad()
        (colours - (harmonics[:3] + rays).sigmoid()).abs().mean().backward()
        adam.step()
    return [matrix.detach().half().float() for matrix in network.matrices(weights)]


SMALL_DECODER = {"mlp_hidden_dim": 32, "mlp_num_layers": 1}


@pytest.mark.parametrize("jit", [True, False])
def test_trained_weights_tell_where_the_padding_is(tmp_path, capsys, jit):
    matrices = trained_layers(jit, steps=100)
    assert_draws(save_checkpoint(tmp_path / "a.pt", matrices, SMALL_DECODER), their_picture(matrices, jit=jit))
    assert not capsys.readouterr().out


def test_weights_that_do_not_tell_leave_the_choice_to_the_user(tmp_path, capsys, monkeypatch):
    matrices = trained_layers(jit=False, steps=0)
    path = save_checkpoint(tmp_path / "a.pt", matrices, SMALL_DECODER)
    assert_draws(path, their_picture(matrices))
    assert "set NHT_AUTHORS_LAYOUT=no-jit" in capsys.readouterr().out
    monkeypatch.setenv("NHT_AUTHORS_LAYOUT", "no-jit")
    assert_draws(path, their_picture(matrices, jit=False))
    assert not capsys.readouterr().out
    monkeypatch.setenv("NHT_AUTHORS_LAYOUT", "yes")
    with pytest.raises(InputError, match="Give jit or no-jit"):
        load(path)


def test_the_shares_of_several_gpus_are_joined(tmp_path):
    first = save_checkpoint(tmp_path / "ckpt_9_rank0.pt", layers(), {}, slice(25))
    second = save_checkpoint(tmp_path / "ckpt_9_rank1.pt", layers(), {}, slice(25, None))
    assert_draws(second, their_picture(layers()))
    first.unlink()
    with pytest.raises(InputError, match=r"ckpt_9_rank0\.pt is missing"):
        load(second)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"config": {"view_encoding_type": "fourier"}}, "view_encoding_type is 'fourier'"),
        ({"config": {"sh_degree": 4}}, "sh_degree is 4"),
        ({"config": {"mlp_num_layers": 10**9}}, "sizes are not supported"),
        ({"splats": SPLATS | {"means": torch.zeros(1).half().expand(10**12, 3)}}, "too short for the tensor"),
        ({"splats": SPLATS | {"quats": SPLATS["quats"][1:]}}, "its 'quats' is"),
        ({"splats": {"means": SPLATS["means"], "sh0": SPLATS["means"]}}, "has no"),
    ],
)
def test_wrong_checkpoints_are_refused(tmp_path, more, message):
    with pytest.raises(InputError, match=rf"a\.pt .*{message}"):
        load(save_checkpoint(tmp_path / "a.pt", layers(), **more))


def test_no_file_can_run_code(tmp_path):
    path = save_checkpoint(tmp_path / "a.pt", layers(), extra=Payload(tmp_path / "ran"))
    ply = tmp_path / "a.ply"
    save_ply(ply, halves=True)
    (tmp_path / "a.deferred.pt").write_bytes(path.read_bytes())
    for source in (path, ply):
        with pytest.raises(InputError, match="more than tensors and plain values"):
            load(source)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("a.ply", lambda data: data[:-9], "cut off"),
        ("a.ply", lambda data: data.replace(b"vertex 60", b"vertex 999999999999"), "cut off"),
        ("a.ply", lambda data: data.replace(b"vertex 60", b"vertex -60"), "cut off"),
        ("a.ply", lambda data: data.replace(b"f_nht_", b"f_rest_"), "ordinary splats"),
        ("a.ply", lambda data: data.replace(b"rot_3", b"other"), "damaged"),
        ("a.ply", lambda data: b"", "another kind"),
        ("a.deferred.pt", lambda data: data[:-99], "cut off"),
    ],
)
def test_damaged_ply_files_are_refused(tmp_path, name, damage, message):
    path = save_ply(tmp_path / "a.ply", halves=True)
    (tmp_path / name).write_bytes(damage((tmp_path / name).read_bytes()))
    with pytest.raises(InputError, match=f"{name} .*{message}"):
        load(path)


def test_each_half_of_a_ply_asks_for_the_other(tmp_path):
    path = save_ply(tmp_path / "a.ply", halves=False)
    side = tmp_path / "a.deferred.pt"
    with pytest.raises(InputError, match="Give the PLY file beside it"):
        load(side)
    side.unlink()
    with pytest.raises(InputError, match=r"a\.deferred\.pt is missing"):
        load(path)


def test_their_model_exports_with_guessed_cameras(tmp_path):
    source = save_checkpoint(tmp_path / "a.pt", layers(), {})
    main(["export", str(source), str(tmp_path / "b.nht")])
    assert (load(tmp_path / "b.nht").render(make_camera())["rgb"].cpu() - their_picture(layers())).abs().mean() < 1e-3
    main(["render", str(source), "--output", str(tmp_path / "frames"), "--seconds", "0.1", "--size", "32", "24"])
    assert np.array(Image.open(tmp_path / "frames" / "00001.png")).std((0, 1)).min() > 3
