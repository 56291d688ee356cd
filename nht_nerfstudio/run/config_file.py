"""Writing a run's config.yml without importing the classes that it names, which takes longer than a run's start.

nerfstudio's tools read each object with no call of its constructor. A field that the file lacks then has the default
of its class, so the file needs only the run's own values, and the fields whose defaults a factory makes.
"""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import yaml
from torch import Tensor

from nht_nerfstudio.atomic import whole_file
from nht_nerfstudio.formats.checkpoint import POSE_SETTINGS
from nht_nerfstudio.formats.run import VERSION
from nht_nerfstudio.run.settings import Request, Settings

_OURS = "nht_nerfstudio.plugin"
_STOCK = "nerfstudio.configs.base_config"


@dataclass
class _Class:
    path: str


@dataclass
class _Instance:
    class_path: str
    fields: dict[str, Any]


class _Dumper(yaml.Dumper):
    """Writes those two as it would write what they stand for."""


_Dumper.add_representer(_Class, lambda out, it: out.represent_scalar(f"tag:yaml.org,2002:python/name:{it.path}", ""))
_Dumper.add_representer(
    _Instance, lambda out, it: out.represent_mapping(f"tag:yaml.org,2002:python/object:{it.class_path}", it.fields)
)


def write_config(folder: Path, data: Path, capture: Path, request: Request, settings: Settings) -> None:
    """Writes the file into `folder`, which is OUTPUT/experiment/method/timestamp. `capture` is `data` with poses."""
    writer = _config(f"{_STOCK}.LocalWriterConfig", f"{_OURS}.progress.ProgressWriter", enable=True)
    pipeline = _config(
        f"{_OURS}.pipeline.NHTPipelineConfig",
        f"{_OURS}.pipeline.NHTPipeline",
        datamanager=_datamanager(capture, settings),
        model=_model(settings),
    )
    root = _config(
        f"{_OURS}.config.NHTTrainerConfig",
        f"{_OURS}.trainer.NHTTrainer",
        version=VERSION,
        data=data,
        output_dir=folder.parents[2],
        experiment_name=folder.parents[1].name,
        method_name=folder.parent.name,
        timestamp=folder.name,
        preset=request.method,
        effort=request.effort,
        max_num_iterations=settings.schedule.steps,
        machine=_Instance(f"{_STOCK}.MachineConfig", {"device_type": request.device_type, "seed": settings.seed}),
        logging=_Instance(f"{_STOCK}.LoggingConfig", {"local_writer": writer, "profiler": "none"}),
        viewer=_Instance(f"{_STOCK}.ViewerConfig", {"websocket_host": "127.0.0.1"}),
        pipeline=pipeline,
        load_dir=None,  # The config watches this field for being replaced, so it must have one of its own.
        optimizers={},
        gradient_accumulation_steps={},
    )
    with whole_file(folder / "config.yml") as file:
        yaml.dump(root, file, _Dumper, encoding="utf-8")


def write_dataparser_transform(folder: Path, to_capture: Tensor) -> None:
    """Writes the file in which nerfstudio keeps the map from the capture's coordinates to the scene's."""
    from_capture = to_capture.inverse()[:3]
    scale = float(from_capture[0, :3].norm())
    with whole_file(folder / "dataparser_transforms.json") as file:
        file.write(json.dumps({"transform": (from_capture / scale).tolist(), "scale": scale}, indent=4).encode())


def _datamanager(capture: Path, settings: Settings) -> _Instance:
    values = asdict(settings.data)
    own = {name: values.pop(name) for name in ("camera_res_scale_factor", "feature_folder")}
    parser = _config(
        f"{_OURS}.dataparser.NHTDataParserConfig", f"{_OURS}.dataparser.NHTDataParser", data=capture, **values
    )
    module = f"{_OURS}.datamanager"
    return _config(f"{module}.NHTDataManagerConfig", f"{module}.NHTDataManager", data=capture, dataparser=parser, **own)


def _model(settings: Settings) -> _Instance:
    recipe = asdict(settings.schedule.recipe)
    poses = _config(
        f"{_OURS}.model_settings.PoseSettings",
        "nerfstudio.cameras.camera_optimizers.CameraOptimizer",
        **{name: recipe[in_recipe] for name, in_recipe in POSE_SETTINGS.items()},
    )
    module = f"{_OURS}.model"
    return _config(
        f"{module}.NHTModelConfig", f"{module}.NHTModel", camera_optimizer=poses, loss_coefficients={}, **recipe
    )


def _config(class_path: str, target: str, /, **fields: Any) -> _Instance:
    return _Instance(class_path, {"_target": _Class(target), **fields})
