"""The exported page's picture, loading and frames, in headless Chromium with software rendering."""

import io
import math
import shutil
import statistics
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from playwright.sync_api import Browser, Page, sync_playwright
from scipy.spatial.transform import Rotation

from benchmarks.harness import older
from benchmarks.harness.results import Row
from benchmarks.harness.running import next_turn, report
from benchmarks.harness.subjects import subject
from benchmarks.sharing.spark import draw_in_spark
from nht_nerfstudio import Scene, export, load
from nht_nerfstudio.novel_views.extent import measure_extent
from nht_nerfstudio.render.cameras import camera_from
from nht_nerfstudio.scene.scene import median_sphere, viewpoints_of
from nht_nerfstudio.scene.viewpoints import Viewpoint, pinhole, resized
from nht_nerfstudio.web.page import viewer_html

_FLAGS = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--host-resolver-rules=MAP * ~NOTFOUND"]
_PATIENCE_MILLISECONDS = 3_600_000

# Drawing in software would take the cores from what is measured. A sort is timed from the request to the answer.
_TIME_SORTS_AND_DRAW_NOTHING = """
WebGL2RenderingContext.prototype.drawElements = WebGL2RenderingContext.prototype.drawElementsInstanced = () => {};
window.sortTimes = [];
const post = Worker.prototype.postMessage;
Worker.prototype.postMessage = function (message, transfer) {
  if (message.request.task === "sort") {
    const began = performance.now();
    this.addEventListener("message", () => sortTimes.push(performance.now() - began), { once: true });
  }
  post.call(this, message, transfer);
};
"""


@subject
def quality(sources: list[Path], /, cameras: int = 3, side: int = 800, name: str = "quality") -> None:
    """Each page's size, and its PSNR against `scene.render`.

    Args:
        sources: The scenes.
        cameras: The number of start cameras to compare at. Two cameras inside the scene are added.
        side: Pictures have the cameras' own size, but at most this many pixels a side.
        name: The name of the JSON file.
    """
    rows = []
    with _browser_and_file() as (browser, file):
        for source in sources:
            scene = load(source)
            export(scene, file)
            starts = [_embedded(viewpoint, side) for viewpoint in viewpoints_of(scene)[:cameras]]
            outside = [_psnr(browser, file, f"camera={index}", scene, start) for index, start in enumerate(starts)]
            inside = [_psnr(browser, file, _view(each), scene, each) for each in _inside(scene, starts[0])]
            row = {
                "scene": source.stem,
                "primitives": len(scene),
                "pixels": f"{starts[0].optics.width}×{starts[0].optics.height}",
                "mean psnr": statistics.mean(outside),
                "least psnr": min(outside),
                "least psnr inside": min(inside),
                "MB": file.stat().st_size / 1e6,
                "bytes per primitive": file.stat().st_size / len(scene),
                "viewer KB": len(viewer_html(source.stem, poster="").encode()) / 1e3,
            }
            rows.append(row)
    report(name, rows)


@subject
def loading(source: Path, /, count: int = 1_000_000, repeats: int = 3) -> None:
    """The time that a page takes to load and to sort a million primitives.

    Args:
        source: The scene. Its primitives are repeated at random, each shifted a little, until there are `count`.
        count: The number of primitives.
        repeats: The number of times that the page is opened.
    """
    scene = load(source, device="cpu")
    generator = torch.Generator().manual_seed(0)
    many = scene.primitives.rows(torch.randint(len(scene), (count,), generator=generator))
    shifts = 0.01 * median_sphere(many.centres).radius * torch.randn(count, 3, generator=generator)
    many = older.changed(many, means=many.means + shifts.repeat(1, many.means.shape[1] // 3))

    load_times = []
    sort_times = []
    with _browser_and_file() as (browser, file):
        export(replace(scene, primitives=many), file, **older.keeping_every_primitive())
        megabytes = file.stat().st_size / 1e6
        for _ in range(repeats):
            with _opened(browser, file, "camera=0", 64, 64, _TIME_SORTS_AND_DRAW_NOTHING) as page:
                load_times.append(page.evaluate("performance.getEntriesByName('loaded')[0].startTime") / 1000)
                for index in range(1, 6):
                    _change_view(page, f"camera={index}")
                sort_times += page.evaluate("sortTimes")
    row: Row = {
        "primitives": count,
        "MB": megabytes,
        "load seconds": statistics.median(load_times),
        "sort ms": statistics.median(sort_times),
        "slowest sort ms": max(sort_times),
    }
    report("loading", [row])


@subject
def frames(source: Path, splats: Path, modules: Path, /, side: int = 800, repeats: int = 3) -> None:
    """The time of a full frame from the first start camera, in the page and in Spark.

    The times leave out sorting, and the first frame, for which shaders are compiled.

    Args:
        source: The scene.
        splats: The scene's baked PLY file, in the capture's coordinates.
        modules: A node_modules folder with @sparkjsdev/spark and three.
        side: The picture has the camera's own size, but at most this many pixels a side.
        repeats: The number of frames that are timed.
    """
    scene = load(source)
    viewpoint = _embedded(viewpoints_of(scene)[0], side)
    width = viewpoint.optics.width
    height = viewpoint.optics.height
    with _browser_and_file() as (browser, file):
        export(scene, file)
        with _opened(browser, file, "camera=0", width, height) as page:
            for repeat in range(repeats):
                _change_view(page, f"camera=0&repeat={repeat}")
            _, *own = page.evaluate("performance.getEntriesByName('sharp picture').map(entry => entry.duration)")
        spark = draw_in_spark(browser, scene, viewpoint, splats, modules, {}, repeats).milliseconds
    common = {"scene": source.stem, "pixels": f"{width}×{height}"}
    rows = [
        {"renderer": name, "seconds": statistics.median(times) / 1000, **common}
        for name, times in {"the page": own, "Spark": spark}.items()
    ]
    report("frames", rows)


@contextmanager
def _browser_and_file() -> Iterator[tuple[Browser, Path]]:
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as folder:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=_FLAGS)
        yield browser, Path(folder) / "scene.html"
        browser.close()


@contextmanager
def _opened(browser: Browser, file: Path, view: str, width: int, height: int, script: str = "") -> Iterator[Page]:
    next_turn()
    with browser.new_page(viewport={"width": width, "height": height}) as page:
        page.set_default_timeout(_PATIENCE_MILLISECONDS)
        page.add_init_script(script)
        page.goto(f"{file.as_uri()}#{view}&controls=0")
        _wait_until_ready(page)
        yield page


def _change_view(page: Page, view: str) -> None:
    change = "hash => new Promise(done => { onhashchange = done; location.hash = hash; })"
    page.evaluate(change, f"{view}&controls=0")
    _wait_until_ready(page)


def _wait_until_ready(page: Page) -> None:
    page.wait_for_function("['ready', 'error'].includes(document.body.dataset.state)", polling=100)
    if page.get_attribute("body", "data-state") == "error":
        raise SystemExit(page.text_content("#failure"))


def _embedded(viewpoint: Viewpoint, side: int) -> Viewpoint:
    """Returns the pinhole that an embedded page shows a start camera as."""
    optics = viewpoint.optics
    optics = resized(optics, min(1.0, side / max(optics.width, optics.height)))
    _, fy, _, _ = optics.intrinsics
    return viewpoint._replace(optics=pinhole(optics.width, optics.height, fy))


def _inside(scene: Scene, first: Viewpoint) -> list[Viewpoint]:
    """Moves the first start camera nine tenths of the way to what it sees, and to the median of the primitives."""
    rotation, position = first.pose.split([3, 1], dim=1)
    near_surface = position - 0.9 * measure_extent(scene).distances[0] * rotation[:, 2:]
    middle = median_sphere(scene.primitives.centres).centre[:, None]
    return [first._replace(pose=torch.cat([rotation, place], dim=1)) for place in (near_surface, middle)]


def _view(viewpoint: Viewpoint) -> str:
    optics, pose = viewpoint
    focal = optics.intrinsics[1] / math.sqrt(optics.width * optics.height)
    numbers = [*pose[:, 3].tolist(), *Rotation.from_matrix(pose[:, :3].numpy()).as_quat(), 1, focal]
    return "view=" + ",".join(f"{number:.9f}" for number in numbers)


def _psnr(browser: Browser, file: Path, view: str, scene: Scene, viewpoint: Viewpoint) -> float:
    with _opened(browser, file, view, viewpoint.optics.width, viewpoint.optics.height) as page:
        picture = np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("RGB")) / 255
    expected = scene.render(camera_from(*viewpoint))["rgb"].cpu().numpy()
    return -10 * math.log10(np.square(picture - expected).mean())
