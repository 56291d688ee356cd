"""Drawing a file of splats with three.js, in a real browser. Its loaders and renderer know nothing of this project."""

import base64
import io
import json
import math
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
import torch
from PIL import Image
from playwright.sync_api import sync_playwright

from tests.browser import BROWSER_FLAGS, chromium_path

FOLDER = Path(__file__).parents[2] / "node_modules" / "three"
MODULES = {
    "three": "/build/three.webgpu.js",
    "three/webgpu": "/build/three.webgpu.js",
    "three/tsl": "/build/three.tsl.js",
    "three/addons/": "/examples/jsm/",
}
DRAW = """async ({ bytes, suffix, width, height, fov, eye, target }) => {
  const THREE = await import("three");
  const { GaussianSplat } = await import("three/addons/objects/GaussianSplat.js");
  const { GLTFLoader } = await import("three/addons/loaders/GLTFLoader.js");
  const extension = await import("three/addons/loaders/GLTFGaussianSplatLoaderExtension.js");
  const { SPZLoader } = await import("three/addons/loaders/SPZLoader.js");

  const { buffer } = Uint8Array.from(atob(bytes), (letter) => letter.charCodeAt(0));
  const scene = new THREE.Scene();
  let camera;
  if (suffix === ".spz") {
    scene.add(new GaussianSplat(new SPZLoader().parse(buffer)));
  } else {
    const loader = new GLTFLoader().register((parser) => new extension.GLTFGaussianSplatLoaderExtension(parser));
    const gltf = await loader.parseAsync(buffer, "");
    scene.add(gltf.scene);
    [camera] = gltf.cameras;
  }
  if (eye) {
    camera = new THREE.PerspectiveCamera(fov, 1, 0.01, 10000);
    camera.position.set(...eye);
    camera.lookAt(...target);
  }
  camera.aspect = width / height;
  camera.updateProjectionMatrix();

  const renderer = new THREE.WebGPURenderer({ forceWebGL: true, alpha: false });
  // Splats hold sRGB values and blend as such, so the picture is to be left as it is.
  renderer.outputColorSpace = THREE.LinearSRGBColorSpace;
  renderer.setSize(width, height);
  await renderer.init();
  renderer.render(scene, camera);
  return renderer.domElement.toDataURL();
}"""

DRAW_MESH = """async ({ bytes, width, height, fov, pose }) => {
  const THREE = await import("three");
  const { GLTFLoader } = await import("three/addons/loaders/GLTFLoader.js");
  if (window.meshBytes !== bytes) {
    const { buffer } = Uint8Array.from(atob(bytes), (letter) => letter.charCodeAt(0));
    window.mesh = (await new GLTFLoader().parseAsync(buffer, "")).scene;
    window.meshBytes = bytes;
    window.meshRenderer = new THREE.WebGPURenderer({ forceWebGL: true, alpha: false, antialias: true });
    await meshRenderer.init();
  }
  const camera = new THREE.PerspectiveCamera(fov, width / height, 0.01, 1000);
  camera.applyMatrix4(new THREE.Matrix4().set(...pose, 0, 0, 0, 1));
  meshRenderer.setClearColor("white");
  meshRenderer.setSize(width, height);
  meshRenderer.render(new THREE.Scene().add(mesh), camera);
  return meshRenderer.domElement.toDataURL();
}"""


@contextmanager
def open_three():
    """Yields a page that can import three.js. Every request is answered from the disk."""
    if not FOLDER.is_dir():
        pytest.skip("needs three.js: run `npm ci`")

    def answer(route):
        name = urlsplit(route.request.url).path.lstrip("/")
        if name:
            route.fulfill(path=FOLDER / name)
        else:
            import_map = json.dumps({"imports": MODULES})
            route.fulfill(body=f'<script type="importmap">{import_map}</script>', content_type="text/html")

    browser_path = chromium_path()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path, args=BROWSER_FLAGS)
        page = browser.new_page()
        page.route("http://**/*", answer)
        page.goto("http://127.0.0.1/")
        yield page
        browser.close()


def draw_with_three(page, path, optics, eye=None, target=None):
    """Returns [H, W, 3] from a camera that three.js holds upright by its own rule, or else from the file's camera."""
    return _drawn(page, DRAW, path, optics, suffix=path.suffix, eye=eye, target=target)


def draw_mesh_with_three(page, path, optics, pose):
    """Returns [H, W, 3] a .glb file's mesh over white, from a pose [3, 4] in glTF's world."""
    return _drawn(page, DRAW_MESH, path, optics, pose=pose.flatten().tolist())


def _drawn(page, script, path, optics, **arguments):
    _, focal, _, _ = optics.intrinsics
    arguments |= {
        "bytes": base64.b64encode(path.read_bytes()).decode(),
        "width": optics.width,
        "height": optics.height,
        "fov": math.degrees(2 * math.atan(optics.height / 2 / focal)),
    }
    _, _, encoded = page.evaluate(script, arguments).partition(",")
    return torch.tensor(np.array(Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB"))) / 255
