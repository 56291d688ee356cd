"""Opens an exported PLY, SPZ or SOG file in Spark, a web renderer that knows nothing of this project."""

import base64
import io
import json
import math
import shutil
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import numpy as np
import torch
from PIL import Image
from playwright.sync_api import Browser, Route, sync_playwright

from benchmarks.harness.running import output_folder, report
from benchmarks.harness.subjects import subject
from nht_nerfstudio import Scene, load
from nht_nerfstudio.exports.coordinates import frame_for, turned
from nht_nerfstudio.scene.scene import draw, viewpoints_of
from nht_nerfstudio.scene.similarity import transform_viewpoint
from nht_nerfstudio.scene.viewpoints import Viewpoint, pinhole, views_of

_MODULES = {
    "three": "/three/build/three.module.js",
    "three/addons/": "/three/examples/jsm/",
    "spark": "/@sparkjsdev/spark/dist/spark.module.js",
}
_DRAW = """async ({width, height, fov, pose, url, options, repeats}) => {
  const [THREE, {SparkRenderer, SplatMesh}] = await Promise.all([import("three"), import("spark")]);
  const renderer = new THREE.WebGLRenderer({preserveDrawingBuffer: true});
  renderer.setSize(width, height);
  const camera = new THREE.PerspectiveCamera(fov, width / height, 0.01, 1000);
  camera.applyMatrix4(new THREE.Matrix4().set(...pose, 0, 0, 0, 1));
  camera.updateMatrixWorld();
  const spark = new SparkRenderer({renderer, autoUpdate: false, ...options});
  const splats = new SplatMesh({url});
  const scene = new THREE.Scene().add(spark, splats);
  await splats.initialized;
  await spark.update({scene, camera});
  renderer.render(scene, camera);
  const picture = renderer.domElement.toDataURL();
  const gl = renderer.getContext();
  const milliseconds = Array.from({length: repeats}, () => {
    const began = performance.now();
    renderer.render(scene, camera);
    gl.readPixels(0, 0, 1, 1, gl.RGBA, gl.UNSIGNED_BYTE, new Uint8Array(4));
    return performance.now() - began;
  });
  return {picture, milliseconds};
}"""
_SETTINGS = {
    "its defaults": {},
    "3DGS's dilation and order": {"preBlurAmount": 0.3, "blurAmount": 0, "sortRadial": False},
}


class SparkFrames(NamedTuple):
    picture: np.ndarray
    milliseconds: list[float]


@subject
def spark(source: Path, splats: Path, modules: Path, /) -> None:
    """Exported splats in Spark, against the scene's own picture from the first start camera.

    It leaves the pictures side by side in spark.png.

    Args:
        source: The scene that was exported.
        splats: The exported PLY, SPZ or SOG file, in the capture's coordinates.
        modules: The node_modules folder, which `npm ci` makes.
    """
    scene = load(source)
    optics, pose = viewpoints_of(scene)[0]
    width, height = optics.width, optics.height
    _, focal, *_ = optics.intrinsics
    viewpoint = Viewpoint(pinhole(width, height, focal), pose)
    (view,) = views_of([viewpoint], math.inf, scene.decoder.device)
    own_picture = (255 * draw(scene, view)["rgb"]).round().to("cpu", torch.uint8).numpy()

    pictures = [own_picture]
    rows = []
    with sync_playwright() as playwright:
        flags = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--host-resolver-rules=MAP * ~NOTFOUND"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        for name, options in _SETTINGS.items():
            spark_picture = draw_in_spark(browser, scene, viewpoint, splats, modules, options).picture
            pictures.append(spark_picture)
            error = np.square((spark_picture.astype(float) - own_picture) / 255).mean()
            rows.append({"Spark with": name, "psnr": -10 * math.log10(error)})
    Image.fromarray(np.hstack(pictures)).save(output_folder() / "spark.png")
    report("spark", rows)


def draw_in_spark(
    browser: Browser, scene: Scene, viewpoint: Viewpoint, splats: Path, modules: Path, options: dict, repeats: int = 0
) -> SparkFrames:
    """Draws the scene's splats from a pinhole camera, and then times `repeats` more frames."""
    width = viewpoint.optics.width
    height = viewpoint.optics.height
    _, focal, *_ = viewpoint.optics.intrinsics
    frame = frame_for(scene, "capture", y_up=splats.suffix != ".ply")
    if splats.suffix == ".sog":
        frame = turned(frame, ((-1, 0, 0), (0, -1, 0), (0, 0, 1)))
    in_file = transform_viewpoint(viewpoint, frame.to_file).pose.flatten().tolist()
    fov = math.degrees(2 * math.atan(height / 2 / focal))
    camera = {"width": width, "height": height, "fov": fov, "pose": in_file}
    file_name = f"splats{splats.suffix}"

    def answer(route: Route) -> None:
        """Every request is answered from the disk, so there is no server and no network."""
        name = urlsplit(route.request.url).path.lstrip("/")
        page = f'<script type="importmap">{json.dumps({"imports": _MODULES})}</script>'
        file = splats if name == file_name else modules / name
        if not name:
            route.fulfill(body=page, content_type="text/html")
        elif file.is_file():
            route.fulfill(path=file)
        else:
            route.abort()

    with browser.new_page() as page:
        page.route("http://**/*", answer)
        page.goto("http://127.0.0.1/")
        drawn = page.evaluate(_DRAW, {**camera, "url": f"/{file_name}", "options": options, "repeats": repeats})
    _, _, encoded = drawn["picture"].partition(",")
    picture = np.asarray(Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB"))
    return SparkFrames(picture, drawn["milliseconds"])
