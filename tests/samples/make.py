"""Makes the stored files that are missing: python -m tests.samples.make

They stand for files that users hold. Once a format is released, add samples for the next and leave these as they are.
"""

import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import skimage.data
import torch
from PIL import Image

from nht_nerfstudio import decode_image, export, load
from nht_nerfstudio.formats import checkpoint, portable
from nht_nerfstudio.formats.run import checkpoint_of_run
from nht_nerfstudio.image import nhti
from nht_nerfstudio.image.fit import Fit
from nht_nerfstudio.image.recipe import Recipe
from nht_nerfstudio.image.tone import Tone
from nht_nerfstudio.render.cameras import CameraType
from nht_nerfstudio.scene.head import Head
from nht_nerfstudio.scene.presentation import Label, Presentation, Shot
from nht_nerfstudio.semantics.components import write_basis
from nht_nerfstudio.semantics.map_record import MapRecord, write_record
from tests.runs import train
from tests.samples import FOLDER, first_picture, write_sample_capture

SMALL = {"max-primitives": 250, "decoder-width": 16, "pixel-strides": 1}
TINY = {"max-primitives": 120, "num-features": 12}
SCENES = {
    "gaussian": {},
    "surfel": {"primitive": "surfel"},
    "triangle": {"primitive": "triangle", "initial-scale": 2},
    "sh": {"feature-encoding": "sh", "features-lr": 0.02},
}


class Variant(NamedTuple):
    settings: dict
    optics: dict
    """These fields of the start camera are replaced."""
    background: tuple | None = None


VARIANTS = {
    "cos": Variant({"view-encoding": "centre-ray"}, {"kind": CameraType.FISHEYE, "distortion": (0.1, 0, 0, 0, 0, 0)}),
    "relu": Variant({"min-weight": 0}, {"distortion": (-0.1, 0.02, 0, 0, 0.01, -0.02)}),
    "identity": Variant({"decoder-layers": 1}, {"kind": CameraType.EQUIRECTANGULAR}, background=(0.1, 0.5, 1.0)),
}
EXTRAS = {"primitive": "triangle", "initial-scale": 2, "semantic-head": True, "correct-exposure": True}
RUNS = {
    "run": ({"max-primitives": 150, "num-features": 16}, ()),
    "semantic-run": (
        TINY | EXTRAS | {"camera-optimizer.mode": "SO3xR3"},
        ("--pipeline.datamanager.feature-folder", "capture/maps"),
    ),
}


def main():
    before = Path.cwd()
    with tempfile.TemporaryDirectory() as work:
        os.chdir(work)  # This way, config.yml holds relative paths alone.
        try:
            write_sample_capture(Path("capture"))
            make_scenes()
            make_variants()
            make_runs()
            make_version_2_run()
            make_version_3_checkpoint()
            make_corrected_run()
        finally:
            os.chdir(before)
    make_images()
    make_copies_with_checksums()
    make_copies_with_other_cameras()
    make_copy_with_drawing_settings()
    make_copy_with_presentation()
    make_copies_with_chunks_and_codes()
    make_reduced_maps()


def missing(table, version, suffix):
    paths = {name: FOLDER / f"v{version}-{name}{suffix}" for name in table}
    return [(name, path, table[name]) for name, path in paths.items() if not path.exists()]


def make_scenes():
    for name, path, settings in missing(SCENES, 1, ".nht"):
        scene = load(trained(name, settings), device="cpu")
        if name == "gaussian":  # The head is a stand-in, since only its place in the file matters.
            scene = replace(scene, head=Head(torch.arange(34.0).view(2, 17), torch.eye(17), "stand-in"))
        portable.write_nht(path, scene)
        export(scene, path.with_stem(f"{path.stem}-compressed"), compress=True)
        save_picture(scene, path)


def make_variants():
    for name, path, variant in missing(VARIANTS, 1, ".nht"):
        scene = load(trained(name, TINY | {"feature-encoding": name} | variant.settings), device="cpu")
        first = scene.viewpoints[0]
        viewpoints = (first._replace(optics=first.optics._replace(**variant.optics)),)
        portable.write_nht(path, replace(scene, viewpoints=viewpoints, background=variant.background))
        save_picture(load(path, device="cpu"), path)


def make_runs():
    for name, folder, (settings, flags) in missing(RUNS, 1, ""):
        config = trained(name, settings, *flags)
        copy_run(config, folder)
        scene = load(config, device="cpu")
        save_picture(scene, folder)
        if scene.head is not None:
            np.save(folder, scene.render_features(scene.start_cameras()[0])[::3, ::3].numpy())


def make_version_2_run():
    """A run with exposure and pose refinement that stopped half way, what it went on to, and its exports."""
    folder = FOLDER / "v2-run"
    if folder.exists():
        return
    refined = {"correct-exposure": True, "camera-optimizer.mode": "SO3xR3"}
    config = trained("v2-run", TINY | refined, "--steps-per-save", 200, "--save-only-latest-checkpoint", False)
    copy_run(
        config,
        folder,
        config.with_name("report.json"),
        checkpoint.find_checkpoint(checkpoint_of_run(config).parent, 200),
    )
    scene = load(config, device="cpu")
    save_picture(scene, folder)
    portable.write_nht(FOLDER / "v2-run.nht", scene)
    export(scene, FOLDER / "v2-run-compressed.nht", compress=True)


def make_version_3_checkpoint():
    """Version 3 has the settings of pose refinement in the recipe, and those of the depth maps."""
    path = FOLDER / "v3-run.ckpt"
    if not path.exists():
        config = trained("v3-run", TINY | {"correct-exposure": True, "camera-optimizer.mode": "SE3"})
        shutil.copyfile(checkpoint_of_run(config), path)
        save_picture(load(config, device="cpu"), path)


def make_corrected_run():
    """A checkpoint with the automatic corrections and the filmed path, and version 2 of its report."""
    path = FOLDER / "v3-corrected.ckpt"
    if not path.exists():
        config = trained("v3-corrected", TINY)
        shutil.copyfile(checkpoint_of_run(config), path)
        shutil.copyfile(config.with_name("report.json"), FOLDER / "v2-report.json")
        save_picture(load(config, device="cpu"), path)


def copy_run(config, folder, *others):
    for path in (config, checkpoint_of_run(config), *others):
        copy = folder / path.relative_to(config.parent)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)


def make_images():
    photo = skimage.data.astronaut()[40:200:5, 150:310:4]
    ramp = np.broadcast_to(np.linspace(0, 1, 40)[:, None], (32, 40, 1))
    table = {
        "light": (np.concatenate([40 * (photo / 255) ** 4 - 0.01, ramp], 2).astype(np.float32), Recipe(200)),
        "grey": (257 * photo[..., :1].astype(np.uint16), Recipe(200)),
        "opaque": (np.concatenate([photo, np.full_like(photo[..., :1], 255)], 2), Recipe(200, width=32, layers=2)),
    }
    for _, path, (samples, recipe) in missing(table, nhti.VERSION, ".nhti"):
        tone = Tone.of(samples)
        budget = 1000 * recipe.layers**2
        fit = Fit(torch.from_numpy(tone.to_unit(samples)), tone, budget, recipe)
        for _ in fit:
            pass
        path.write_bytes(fit.data)
        np.save(path.with_suffix(""), decode_image(fit.data)[::2, ::2])


def make_copies_with_checksums():
    """The first files of version 1 had no checksum. These are two of those scenes, saved again with one."""
    for name, compress in {"v1-checksum.nht": False, "v1-checksum-compressed.nht": True}.items():
        if not (FOLDER / name).exists():
            export(load(FOLDER / "v1-gaussian.nht", device="cpu"), FOLDER / name, compress=compress)
    if not (FOLDER / "v1-checksum.ckpt").exists():
        contents = checkpoint.read_checkpoint(checkpoint_of_run(FOLDER / "v1-run" / "config.yml"), torch.device("cpu"))
        checkpoint.write_checkpoint(FOLDER, contents, only_latest=False).rename(FOLDER / "v1-checksum.ckpt")


def make_copies_with_other_cameras():
    """Version 2 adds the cameras that are not start cameras. These hold a stored run, with 10 of its cameras so."""
    stored = checkpoint.read_checkpoint(checkpoint_of_run(FOLDER / "v1-semantic-run/config.yml"), torch.device("cpu"))
    scene = replace(stored.scene, viewpoints=stored.scene.viewpoints[:4], other_viewpoints=stored.scene.viewpoints[4:])
    if not (FOLDER / "v2-cameras.nht").exists():
        portable.write_nht(FOLDER / "v2-cameras.nht", scene)
    if not (FOLDER / "v2-cameras.ckpt").exists():
        path = checkpoint.write_checkpoint(FOLDER, stored._replace(scene=scene), only_latest=False)
        path.rename(FOLDER / "v2-cameras.ckpt")


def make_copy_with_drawing_settings():
    """Version 2 also adds the pixel filter and the authors' culling rule."""
    scene = load(FOLDER / "v1-cos.nht", device="cpu")
    scene = replace(scene, appearance=replace(scene.appearance, pixel_filter=0.25, cull_by_centre=True))
    if not (FOLDER / "v2-settings.nht").exists():
        portable.write_nht(FOLDER / "v2-settings.nht", scene)


def make_copy_with_presentation():
    """Version 3 adds the filmed path, and all that the editor sets."""
    scene = load(FOLDER / "v1-cos.nht", device="cpu")
    pose = scene.viewpoints[0].pose
    shot = Shot(pose, 1.5, 1.25)
    shown = Presentation(pose[None], (0.0, 0.6, 0.8), "cm", shot, (shot, shot), (Label((0.5, 0.0, -1.0), "Zoë"),))
    if not (FOLDER / "v3-presented.nht").exists():
        portable.write_nht(FOLDER / "v3-presented.nht", replace(scene, presentation=shown))


def make_copies_with_chunks_and_codes():
    """Version 3 also has a new compression, a head with a code for each primitive, and a setting of the filter."""
    scene = load(FOLDER / "v1-gaussian.nht", device="cpu")
    if not (FOLDER / "v3-compressed.nht").exists():
        export(scene, FOLDER / "v3-compressed.nht", compress=True)
    codes = torch.tensor([[row % 100, -3] for row in range(len(scene))], dtype=torch.int8)
    head = Head(torch.ones(4, 3), torch.eye(3), "stand-in", codes)
    appearance = replace(scene.appearance, pixel_filter=0.25, filter_beyond_photos=True)
    if not (FOLDER / "v3-codes.nht").exists():
        portable.write_nht(FOLDER / "v3-codes.nht", replace(scene, head=head, appearance=appearance))


def make_reduced_maps():
    """A stand-in map of one row and two pixels, with two components of three channels."""
    folder = FOLDER / "v2-maps"
    if not folder.exists():
        write_record(folder, MapRecord(axes="HWC", components=2))
        write_basis(folder, torch.tensor([[0.6, 0.8, 0], [0, 0, 1]]))
        np.save(folder / "a.png.npy", np.array([[[1, 0], [0.5, -0.5]]], np.float16))


def trained(output, settings, *flags):
    model = [word for key, value in (SMALL | settings).items() for word in (f"--pipeline.model.{key}", value)]
    return train("capture", output, *model, *flags, small=(), steps=400)


def save_picture(scene, beside):
    Image.fromarray((255 * first_picture(scene)).round().byte().numpy()).save(beside.with_suffix(".png"))


if __name__ == "__main__":
    main()
