"""Tensors stay on their device, and a step waits for it once. Neither kind of tensor here holds any data, so reading
one raises, as does mixing it with one on the CPU. The kernels are a stand-in that only looks at what it is given."""

import copy
import os
import re
import sys
from dataclasses import asdict, replace
from types import SimpleNamespace

import pytest
import torch
from nerfstudio.configs.method_configs import all_methods
from torch._subclasses import fake_tensor
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from nht_nerfstudio.decoder import engines, fused
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.plugin.request import choose_device
from nht_nerfstudio.primitives import KINDS
from nht_nerfstudio.render import cuda, devices, native
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene import frame
from nht_nerfstudio.scene.scene import draw
from nht_nerfstudio.training import global_adam
from nht_nerfstudio.training.example import Example
from nht_nerfstudio.training.fit import Fit
from nht_nerfstudio.training.photometric import compare
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.schedule import Schedule
from nht_nerfstudio.training.units import Units
from tests.corrections.speckles import CORRECTIONS
from tests.runs import parse, train
from tests.scenes import make_view, random_scene


class KernelsStandIn:
    shape_floats = 24
    outline_floats = 0
    gradient_and_stats_floats = 18

    def __init__(self, seen):
        self._seen = seen

    def __getattr__(self, name):
        def launch(*arguments):
            tensors = [leaf for leaf in tree_leaves(arguments) if isinstance(leaf, torch.Tensor)]
            assert all(tensor.is_contiguous() and not tensor.requires_grad for tensor in tensors), name
            self._seen.devices |= {str(tensor.device) for tensor in tensors}
            self._seen.launches.append(name)

        return launch


class Uploads(TorchDispatchMode):
    """Counts copies from the host that make it wait."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function is torch.ops.aten._to_copy.default and args[0].device != result.device:
            self.count += not kwargs.get("non_blocking")
        return result


@pytest.fixture
def seen(monkeypatch):
    seen = SimpleNamespace(devices=set(), launches=[], waits=0, streams=[])

    def read_count(_):
        seen.waits += 1
        return 100

    def kernels(device, stream, kind):
        seen.streams.append((device, stream))
        return KernelsStandIn(seen)

    monkeypatch.setattr(cuda, "read_count", read_count)
    monkeypatch.setattr(engines, "gpu_engine", lambda network, *_: engines.gpu_engines(network)[0])
    # No tensor without data may stay in a cache.
    monkeypatch.setattr(fused, "_order_by_squares", fused._order_by_squares.__wrapped__)
    with native.use_cuda_module(SimpleNamespace(Cuda=kernels)):
        yield seen


def moved(scene, view, move):
    ray_grid = view.ray_grid.to(torch.device("cpu"))
    ray_grid.directions, ray_grid.cones, ray_grid.children = map(
        move, (ray_grid.directions, ray_grid.cones, ray_grid.children)
    )
    scene = replace(scene, primitives=scene.primitives.map(move), decoder=move(scene.decoder))
    return scene, View(ray_grid, move(view.camera_to_world))


def scene_with(kind, width):
    """The fused kernels serve a width of 64, and torch one of 16."""
    scene = random_scene(kind=kind)
    appearance = replace(scene.appearance, decoder_width=width)
    return replace(scene, appearance=appearance, decoder=torch.zeros(appearance.network.weight_count))


@pytest.mark.parametrize("width", [16, 64])
@pytest.mark.parametrize("kind", KINDS)
def test_a_frame_on_a_fake_second_card(seen, monkeypatch, kind, width):
    guards = []
    monkeypatch.setattr(fake_tensor, "init_gpu_context", lambda _: None)  # It would start a real second card.
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: SimpleNamespace(cuda_stream=40 + device.index))
    monkeypatch.setattr(cuda, "_selecting", lambda device: guards.append(device) or torch.no_grad())
    monkeypatch.setattr(frame, "fuses_frames", lambda appearance, _: appearance.decoder_width == 64)
    scene = scene_with(kind, width)
    view = make_view()
    with FakeTensorMode():
        scene, view = moved(scene, view, lambda real: torch.empty(real.shape, dtype=real.dtype, device="cuda:1"))
        outputs = draw(scene, view)
        image = outputs["rgb"].permute(2, 0, 1)
        scores = compare(image, image, outputs["accumulation"].squeeze(2) > 0)
    assert {str(tensor.device) for tensor in (*outputs.values(), *scores)} == seen.devices == {"cuda:1"}
    assert set(seen.streams) == {(1, 41)} and guards == [torch.device("cuda:1")] * len(seen.launches)
    assert seen.waits == 1 and ("blend_and_decode" in seen.launches) == (width == 64)


@pytest.mark.parametrize("width", [16, 64])
@pytest.mark.parametrize("kind", KINDS)
def test_a_training_step_waits_once(seen, monkeypatch, kind, width):
    monkeypatch.setattr(
        global_adam, "adam", lambda *tensors, **options: KernelsStandIn(seen).adam(tensors[1:], options)
    )
    scene, view = moved(scene_with(kind, width), make_view(), lambda real: real.to("meta"))
    options = {
        "correct_exposure": True,
        "refine_poses": "SO3xR3",
        "normal_weight": 1,
        "distortion_weight": 1,
        "surface_start": 0,
    }
    recipe = Recipe(**asdict(scene.appearance), **options, refinement="error", refine_stop=0, pixel_strides=(2,))
    fit = Fit(scene, Schedule(recipe, 10), Units(1.0, 1.0), seed=0, photos=5)
    photo = torch.zeros(29, 37, 4, dtype=torch.uint8), torch.ones(29, 37, dtype=torch.bool)
    with Uploads() as uploads:
        report = fit.step(0, Example(view, *photo))
    assert report.psnr.is_meta and seen.devices == {"meta"} and {"blend_backward", "update"} <= set(seen.launches)
    assert (seen.waits, uploads.count) == (1, 0) and ("decode_backward" in seen.launches) == (width == 64)


def test_measuring_and_correcting_a_photo_adds_no_wait(seen, monkeypatch):
    monkeypatch.setattr(global_adam, "adam", lambda *_, **__: None)
    scene, view = moved(scene_with("gaussian", 64), make_view(), lambda real: real.to("meta"))
    recipe = Recipe(**asdict(scene.appearance), **CORRECTIONS, refinement="error", refine_stop=0)
    fit = Fit(scene, Schedule(recipe, 50), Units(1.0, 1.0), seed=0, photos=5)
    for correction in fit._extensions[-len(CORRECTIONS) :]:
        correction.corrected = frozenset({0})
        assert correction.measures_in(1)
    with Uploads() as uploads:
        fit.step(5, Example(view, torch.zeros(29, 37, 3, dtype=torch.uint8)))
    assert (seen.waits, uploads.count, seen.devices) == (1, 0, {"meta"})


def test_a_card_without_kernels_is_told_how_to_get_them(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(devices, "cuda_build", lambda: "")
    assert "nvcc on PATH" in devices.why_cuda_unavailable() and devices.best_device().type == "cpu"
    monkeypatch.setattr(devices, "cuda_build", lambda: "nvcc 13.0 for sm_86 and PTX")
    assert devices.why_cuda_unavailable() is None and devices.likely_device().type == "cuda"


@pytest.mark.parametrize(
    ("version", "remedy"), [(None, "install a CUDA build of torch"), ("13.0", "Update the driver")]
)
def test_a_run_beside_an_idle_card_says_why_first_and_last(monkeypatch, capsys, capture, tmp_path, version, remedy):
    stand_in = tmp_path / "nvidia-smi"
    stand_in.write_text("#!/bin/sh\necho NVIDIA GeForce RTX 3060\n")
    stand_in.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(devices, "_card_of_driver", devices._card_of_driver.__wrapped__)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr(torch.version, "cuda", version)
    monkeypatch.setitem(all_methods, "nht-lite", copy.deepcopy(all_methods["nht-lite"]))
    all_methods["nht-lite"].machine.device_type = "cpu"
    train(capture, tmp_path, steps=1)
    before, after = capsys.readouterr().out.split("Trained 1 steps")
    assert all("runs on the CPU" in part and "RTX 3060" in part and remedy in part for part in (before, after))

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert devices.best_device().type == "cpu" and not capsys.readouterr().out


def test_a_card_that_runs_nothing_gives_way_to_the_cpu(monkeypatch, capsys):
    def launch(_):
        raise RuntimeError("no kernel image is available for execution on the device\nCompile with more flags")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(devices, "cuda_build", lambda: "nvcc 13.0 for sm_86 and PTX")
    monkeypatch.setattr(devices, "check_rasteriser", launch)
    monkeypatch.setattr(devices, "_trial", devices._trial.__wrapped__)
    assert devices.best_device().type == "cpu"
    assert re.search("Warning: .*on the CPU.*no kernel image.*NHT_CUDA_ARCHITECTURES", capsys.readouterr().out)
    with pytest.raises(InputError, match="no kernel image"):
        devices.usable_device("cuda")
    config = parse("nht", ["--machine.device-type", "cuda"])
    choose_device(config, 0)
    assert config.machine.device_type == "cpu"
    monkeypatch.setattr(sys, "argv", ["ns-train", "nht", "--machine.device-type", "cuda"])
    with pytest.raises(InputError, match="no kernel image"):
        choose_device(parse("nht", sys.argv[2:]), 0)
