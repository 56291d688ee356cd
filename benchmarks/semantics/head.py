"""The semantic head on DINOv2's maps of a real capture: what it learns, what could be learnt, and what it costs.

With --forked, `nht` and `nht-lseg` train at the same time, so other work hardly disturbs the ratio of their times.
"""

import statistics
from pathlib import Path
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn import functional

from benchmarks.harness.captures import open_capture
from benchmarks.harness.results import Row
from benchmarks.harness.running import output_folder, report
from benchmarks.harness.subjects import subject
from benchmarks.harness.training import Trial, stored_report, train_all
from nht_nerfstudio import load
from nht_nerfstudio.data.images import read_photo
from nht_nerfstudio.render.cameras import make_ray_grid, optics_of, pose_of, view_from_camera
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.scene import Scene, draw, draw_hidden, head_of
from nht_nerfstudio.scene.viewpoints import resized
from nht_nerfstudio.semantics.dino import load_dino
from nht_nerfstudio.semantics.encoders import Choice
from nht_nerfstudio.semantics.extract import extract_features
from nht_nerfstudio.semantics.map_record import read_record
from nht_nerfstudio.semantics.maps import FeatureMaps, find_maps
from nht_nerfstudio.semantics.scores import feature_scores
from nht_nerfstudio.semantics.survey import surface_points
from nht_nerfstudio.training.extensions.semantic import with_ones

ENCODER = "facebook/dinov2-small"
CPU = torch.device("cpu")
_SAME_PLACE = 1.5  # Two pixels show the same place if their points lie within so many of a map's pixels.


class _PlacedMap(NamedTuple):
    """A map whose pixels are placed on the scene's surface."""

    features: Tensor
    """[h, w, C]"""
    points: Tensor
    """[h w, 3]"""
    pixel_sizes: Tensor
    """[h w]"""
    camera: Tensor
    """[3] its position."""


def semantic_trial(data: Path, maps: Path, steps: int) -> Trial:
    """Makes the maps that the folder lacks, as `nht features` does by default, and returns a run on them."""
    extract_features(data, Choice.of(ENCODER, None, None), None, maps)
    flags = "--max-num-iterations", steps, "--machine.device-type", "cpu"
    return Trial(data.name, data, (*flags, "--pipeline.datamanager.feature-folder", maps), "nht-lseg")


@subject
def head(data: Path, /, steps: int = 1500) -> None:
    """What the semantic head learns of DINOv2's maps, and what it costs in colour and time."""
    maps = output_folder() / f"{data.name}-maps"
    trial = semantic_trial(data, maps, steps)
    semantic, colour = train_all([trial, trial._replace(name=f"{data.name}-colour", method="nht")])
    row = {
        "capture": data.name,
        "steps": steps,
        "psnr": stored_report(semantic)["psnr"],
        "psnr of nht": stored_report(colour)["psnr"],
        "time, against nht": semantic.cost["seconds"] / colour.cost["seconds"],
    }
    report("head", [row | _cosines(data, maps, load(semantic.config, device="cpu"))])


def _cosines(data: Path, folder: Path, scene: Scene) -> Row:
    """Returns the mean cosines of the head and of the other photos' maps, with the held-out maps and patch tokens."""
    capture = open_capture(data)
    maps = find_maps([*capture.train_dataset.image_filenames, *capture.eval_dataset.image_filenames], data, folder)
    encoder = load_dino(ENCODER)
    size = read_record(maps.folders[0]).size
    training = capture.train_dataset
    others = [_placed(scene, maps, path, training.cameras[i]) for i, path in enumerate(training.image_filenames)]
    trees = [KDTree(other.points.numpy()) for other in others]

    rows = []
    for index, path in enumerate(capture.eval_dataset.image_filenames):
        camera = capture.eval_dataset.cameras[index]
        view = view_from_camera(camera, CPU)
        own = _placed(scene, maps, path, camera)
        photo = torch.from_numpy(read_photo(path, view.ray_grid.width, view.ray_grid.height))[..., :3] / 255
        tokens = encoder.encode(photo, size)
        hidden = _resized(draw_hidden(scene, view).permute(1, 2, 0), tokens)
        row = {
            "feature_cosine": feature_scores(scene, view, maps.get(path), maps.basis)["feature_cosine"],
            "head, with tokens": _cosine(with_ones(hidden) @ head_of(scene).matrix.T, tokens),
            "own components, with tokens": _cosine(tokens @ maps.basis.T @ maps.basis, tokens),
        }
        for name, power in (("all photos", 0), ("nearest photos", 2)):
            mean = _mean_of_others(own, others, trees, power)
            row[f"{name}, with maps"] = _cosine(mean, own.features)
            row[f"{name}, with tokens"] = _cosine(_resized(mean, tokens) @ maps.basis, tokens)
        rows.append(row)
    return {name: statistics.mean(row[name] for row in rows) for name in rows[0]}


def _placed(scene: Scene, maps: FeatureMaps, path: Path, camera: object) -> _PlacedMap:
    feature_map = maps.get(path)
    optics = optics_of(camera)
    fine = View(make_ray_grid(resized(optics, 2 * feature_map.width / optics.width), CPU), pose_of(camera))
    features = feature_map.rows(torch.arange(feature_map.height))
    depth = draw(scene, fine)["depth"]
    points = _resized(surface_points(fine, depth), features).flatten(0, 1)
    pixel_sizes = 2 * fine.ray_grid.pixel_angle * _resized(depth, features).flatten()
    return _PlacedMap(features, points, pixel_sizes, fine.camera_to_world[:, 3])


def _mean_of_others(own: _PlacedMap, others: list[_PlacedMap], trees: list[KDTree], power: int) -> Tensor:
    """Predicts a map from the others' pixels that show the same places, weighted by camera distance ** -power."""
    total = torch.zeros_like(own.features).flatten(0, 1)
    for other, tree in zip(others, trees, strict=True):
        distances, nearest = map(torch.from_numpy, tree.query(own.points.numpy()))
        weights = (distances < _SAME_PLACE * own.pixel_sizes) / (other.camera - own.camera).norm() ** power
        total += weights[:, None] * other.features.flatten(0, 1)[nearest]
    return total.view_as(own.features)


def _cosine(first: Tensor, second: Tensor) -> float:
    return float(functional.cosine_similarity(first, second, dim=2).mean())


def _resized(image: Tensor, like: Tensor) -> Tensor:
    """Resizes [H, W, C] to another image's height and width, as `feature_scores` does."""
    return functional.interpolate(image.permute(2, 0, 1)[None], like.shape[:2], mode="bilinear")[0].permute(1, 2, 0)
