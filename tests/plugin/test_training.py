"""ns-train, from its flags to its files."""

import shutil

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from nht_nerfstudio.plugin import request
from nht_nerfstudio.run.presets import LITE
from nht_nerfstudio.run.run import start_run
from nht_nerfstudio.run.settings import Request
from tests.data.writers import cloud, ring_poses, write_blender, write_colmap, write_transforms
from tests.runs import assert_same_weights, checkpoint, parse, settings_of, train

CPU = "--machine.device-type", "cpu"


def test_progress_and_summary(capture, tmp_path, capsys):
    before = {path: path.stat().st_mtime_ns for path in capture.rglob("*")}
    config = train(capture, tmp_path, *CPU, method="nht")
    printed = capsys.readouterr().out
    assert "nht runs as nht-lite on cpu" in printed
    assert "Training on 14 photos, with 3 held out: 12 steps" in printed
    assert "s left | PSNR " in printed
    assert [path.name for path in (config.parent / "nerfstudio_models").iterdir()] == ["step-000000011.ckpt"]
    assert before == {path: path.stat().st_mtime_ns for path in capture.rglob("*")}


def test_tensorboard_gets_losses_scores_and_pictures(capture, tmp_path):
    evals = [word for kind in ("batch", "image", "all-images") for word in (f"--steps-per-eval-{kind}", 20)]
    events = EventAccumulator(str(train(capture, tmp_path, *evals, steps=41).parent)).Reload()
    psnr = [event.value for event in events.Scalars("Train Metrics Dict/psnr")]
    assert len(psnr) == 5 and psnr[-1] > psnr[0] + 3
    for tag in ("Eval Loss", "Eval Images Metrics/ssim", "Eval Images Metrics Dict (all images)/psnr"):
        assert [event.step for event in events.Scalars(tag)] == [20, 40]
    assert events.Images("Eval Images/img")[0].width == 128


def test_the_seed_decides_the_model_and_evaluation_does_not(capture, tmp_path):
    first = checkpoint(train(capture, tmp_path / "a", *CPU)).scene
    assert_same_weights(first, checkpoint(train(capture, tmp_path / "b", *CPU, "--steps-per-eval-image", 3)).scene)
    assert not torch.equal(first.decoder, checkpoint(train(capture, tmp_path / "c", "--machine.seed", 1)).scene.decoder)


@pytest.mark.parametrize("method", ["nht-paper", "nht-big"])
def test_large_presets_run_on_any_device(capture, tmp_path, method):
    scene = checkpoint(train(capture, tmp_path, method=method, small=(), steps=4)).scene
    assert scene.appearance == settings_of(parse(method, [])).schedule.recipe.appearance()
    assert scene.decoder.isfinite().all()


def test_a_method_under_another_name_keeps_its_preset(capture, tmp_path, capsys):
    flags = *CPU, "--method-name", "mine", "--effort", 0.1
    stored = checkpoint(train(capture, tmp_path, *flags, method="nht-paper", small=(), steps=2))
    assert "runs as" not in capsys.readouterr().out
    assert (stored.data["max_image_size"], stored.schedule.recipe.max_primitives) == (1600, 398_000)


def test_a_run_outside_nerfstudio_gives_the_same_model(capture, tmp_path):
    chosen = {"steps": 12, "max_primitives": 1500, "pixel_strides": (2, 1)}
    assert_same_weights(
        start_run(capture, Request(chosen=chosen)).finish(), checkpoint(train(capture, tmp_path, *CPU)).scene
    )


@pytest.mark.parametrize(("method", "kind"), [("nht-2dgs", "surfel"), ("nht-triangles", "triangle")])
def test_other_primitives_have_a_recipe_for_each_device(capture, tmp_path, method, kind):
    config = train(capture, tmp_path, *CPU, "--pipeline.model.distortion-weight", 1, method=method, steps=141)
    losses = [event.value for event in EventAccumulator(str(config.parent)).Reload().Scalars("Train Loss Dict/image")]
    assert min(losses[-3:]) < 0.75 * losses[0] and checkpoint(config).scene.primitives.kind.name == kind
    on_gpu = parse(method, [])
    on_gpu.machine.device_type = "cuda"
    schedule = settings_of(on_gpu).schedule
    assert (schedule.steps, schedule.recipe.primitive, schedule.recipe.pixel_strides) == (20_000, kind, (1,))


def test_open_settings_are_saved_with_their_values(capture, tmp_path):
    config = yaml.load(train(capture, tmp_path, small=(), steps=2).read_text(), yaml.Loader)
    assert config.pipeline.model.max_primitives > 1000
    assert config.pipeline.datamanager.dataparser.max_image_size == LITE.max_image_size
    assert config.viewer.websocket_host == "127.0.0.1"


@pytest.mark.parametrize(
    "flags",
    [
        ("--pipeline.model.feature-encoding", "cos", "--pipeline.model.view-encoding", "centre-ray"),
        ("--pipeline.model.feature-encoding", "relu", "--pipeline.model.num-features", "4"),
        ("--pipeline.model.feature-encoding", "identity", "--pipeline.model.num-features", "80"),
        ("--pipeline.datamanager.cache-images", "gpu", "--pipeline.datamanager.camera-res-scale-factor", "0.5"),
    ],
)
def test_variants_learn(capture, tmp_path, flags):
    events = EventAccumulator(str(train(capture, tmp_path, *flags, steps=141).parent)).Reload()
    losses = [event.value for event in events.Scalars("Train Loss Dict/image")]
    assert min(losses[-3:]) < 0.75 * losses[0]


@pytest.mark.parametrize(
    ("layout", "subcommand"),
    [
        ("colmap", ()),
        ("colmap", ("nht-data", "--downscale-factor", "2")),
        ("colmap", ("colmap", "--colmap-path", "sparse/0")),
        ("transforms", ("nerfstudio-data",)),
        ("blender", ()),
        ("blender", ("blender-data",)),
    ],
)
def test_layouts_and_stock_dataparsers(capture, tmp_path, layout, subcommand):
    data = tmp_path / "data"
    if layout == "colmap":
        write_colmap(data, ring_poses(9), points=cloud(200))
    elif layout == "blender":
        write_blender(data)
    else:
        shutil.copytree(capture, data)
    scene = checkpoint(train(data, tmp_path, *subcommand, steps=3)).scene
    assert len(scene) >= 200 and all(tensor.isfinite().all() for tensor in scene.primitives)
    assert scene.background == ((1, 1, 1) if layout == "blender" else None)


def _missing_photo(data):
    write_transforms(data)
    next((data / "images").iterdir()).unlink()


def _cut_photo(data):
    write_transforms(data)
    photo = min((data / "images").iterdir())
    photo.write_bytes(photo.read_bytes()[:-25])


@pytest.mark.parametrize(
    ("prepare", "flags", "message"),
    [
        (lambda data: None, (), "data does not exist"),
        (lambda data: data.mkdir(), (), "data is empty"),
        (lambda data: data.mkdir(), ("colmap",), "ColmapDataParser cannot read"),
        (_missing_photo, (), r"images.*\.png"),
        (_cut_photo, (), r"images.*\.png"),
        (lambda data: write_transforms(data, camera_model="FOV"), (), "FOV"),
        (write_transforms, ("--pipeline.model.num-features", "6"), "--pipeline.model.num-features is 6"),
        (write_transforms, ("--pipeline.model.max-primitives", "0"), "--pipeline.model.max-primitives is 0"),
        (write_transforms, ("--max-num-iterations", "0"), "--max-num-iterations is 0"),
        (write_transforms, ("--load-dir", "nowhere"), "nowhere holds no checkpoint"),
    ],
)
def test_a_mistake_ends_in_one_message(tmp_path, prepare, flags, message):
    prepare(tmp_path / "data")
    with pytest.raises(SystemExit, match=f"^Error: .*{message}"):
        train(tmp_path / "data", tmp_path, *flags, small=(), steps=None)


def test_devices_that_cannot_be_used(capture, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(request, "why_cuda_unavailable", lambda: "torch sees no CUDA device")
    with pytest.raises(SystemExit, match="device-type cannot be cuda: torch sees no CUDA device"):
        train(capture, tmp_path, "--machine.device-type", "cuda")
    assert checkpoint(train(capture, tmp_path, "--machine.device-type", "mps", steps=1)).step == 0
    assert "this run uses the CPU" in capsys.readouterr().out
