"""Estimates a step and a frame on an RTX 4090, from counts. Nothing is timed, and no GPU is needed.

Bytes are counted by traffic.py, and instructions in the loops of the installed kernels, which must be built for
sm_86. A launch takes as long as the slower of its bytes and its arithmetic, and launches do not overlap.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
import tyro

from benchmarks.cuda import machine_code
from benchmarks.cuda.machine_code import Instruction, count_of, loops_with
from benchmarks.cuda.traffic import Launch, counted
from benchmarks.harness import older
from benchmarks.harness.results import Row
from benchmarks.harness.running import report
from benchmarks.harness.subjects import subject
from nht_nerfstudio.decoder import engines
from nht_nerfstudio.decoder.network import Directions
from nht_nerfstudio.primitives import GAUSSIAN
from nht_nerfstudio.render.cone_tree import empty_cone_tree
from nht_nerfstudio.render.ray_grid import RayGrid, View
from nht_nerfstudio.scene.scene import Scene, draw, draw_colours
from nht_nerfstudio.training import ranks
from nht_nerfstudio.training.example import Example
from nht_nerfstudio.training.fit import Fit
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.schedule import Schedule
from nht_nerfstudio.training.units import Units

META = torch.device("meta")

# An RTX 4090 has 128 multiprocessors at 2.52 GHz. In a cycle each issues 4 instructions of a warp, or does 512
# multiply-adds on tensor cores with sums in half precision, or 256 with sums in float.
_CYCLES_PER_SECOND = 128 * 2.52e9
_EFFICIENCY = 2 / 3  # Kernels are taken to reach this share of those peaks.
_INSTRUCTIONS_PER_SECOND = 4 * _CYCLES_PER_SECOND * _EFFICIENCY
_HALF_PRODUCTS_PER_SECOND = 512 * _CYCLES_PER_SECOND * _EFFICIENCY
_BYTES_PER_SECOND = 0.9e12
_SECONDS_PER_LAUNCH = 2e-6
# A ring of cards on PCIe 4.0 x16 passes this many bytes a second on from each.
_LINK_BYTES_PER_SECOND = 20e9

_WARP = 32
_WARPS_PER_TILE = 8
_STAGERS = 4
_REMEMBERED_TILES = 16


@dataclass
class Workload:
    """The defaults are the scale of the paper's benchmarks. Every primitive is in view, and no tile ends early."""

    primitives: int = 1_000_000
    width: int = 1600
    height: int = 1066
    pairs: int = 6_000_000
    """The pairs of a primitive and a tile that it may touch."""
    hits: int = 10_000_000
    """The times that a warp blends a primitive into its 32 pixels."""

    @property
    def pixels(self) -> int:
        return self.width * self.height

    def nodes_per_walk(self) -> float:
        """Returns how many nodes of the cone tree a square with the mean number of tiles overlaps."""
        side = math.sqrt(self.pairs / self.primitives)
        levels = math.ceil(math.log(max(self.width, self.height) / 16, 4))
        return sum((1 + (side - 1) / 4**level) ** 2 for level in range(1, levels + 1))

    def share_walked_twice(self) -> float:
        """The primitives' numbers of tiles are taken to be geometric. A warp walks if either of its two has many."""
        has_many = (1 - self.primitives / self.pairs) ** _REMEMBERED_TILES
        return 1 - (1 - has_many) ** 2


def arithmetic_seconds(work: Workload, recipe: Recipe, module: Path, with_surface: bool) -> dict[str, float]:
    """Returns the time that each kernel's instructions take, for those that are not plainly bound by their bytes."""
    kernels = {kernel.name: kernel for kernel in machine_code.kernels_in(module) if kernel.architecture == 86}
    if not kernels:
        raise SystemExit(f"{module} is not built for sm_86.")
    variant = f"<Gaussian, SinCos, {recipe.latents}>"
    names = f"blend_kernel{variant}", f"blend_backward_kernel{variant}", "list_tiles_kernel<Gaussian>"
    forward, backward, listing = (machine_code.instructions_of(kernels[name]) for name in names)

    # Binning: a warp owns two primitives. The code outside the walk's loop runs once.
    walk = loops_with(listing, "MUFU.RCP")[0]
    once = next(index for index, it in reversed(list(enumerate(listing))) if it.operation == "EXIT") - len(walk)
    walking = len(walk) * work.nodes_per_walk()
    instructions = {
        "count_tiles": work.primitives / 2 * (once + walking),
        "list_tiles": work.primitives / 2 * (once / 2 + walking * work.share_walked_twice()),
        "blend": _blend_instructions(forward, work, recipe, with_surface),
        "blend_backward": _blend_instructions(backward, work, recipe, with_surface),
    }
    seconds = {name: count / _INSTRUCTIONS_PER_SECOND for name, count in instructions.items()}

    # The backward pass runs the network forward again, then backward, and then sums the weights' gradient in float.
    seconds["decode"] = work.pixels * recipe.network.weight_count / _HALF_PRODUCTS_PER_SECOND
    seconds["decode_backward"] = 4 * seconds["decode"]
    seconds["blend_and_decode"] = seconds["blend"] + seconds["decode"]
    return seconds


def _blend_instructions(code: list[Instruction], work: Workload, recipe: Recipe, with_surface: bool) -> float:
    """The kernel's loops are over batches of pairs, over groups of a batch, and over the hits of a group."""
    hit, group, batch = loops_with(code, "MUFU.SIN")[:3]
    # Staging has a loop over a thread's latents. The forward pass has two, and the longer has the pixel filter.
    forms = [len(loop) for loop in loops_with(batch, "STS") if len(loop) < len(hit)]
    per_latent = forms[-1] if recipe.pixel_filter else forms[0]
    staging = len(batch) - len(group) - sum(forms) + per_latent * recipe.latents / _STAGERS

    origins, surface = _optional_stretches(hit)
    per_hit = len(hit) - origins - (0 if with_surface else surface)
    testing = (len(group) - len(hit)) * _WARPS_PER_TILE / _WARP  # Each lane tests one pair.
    return work.hits * per_hit + work.pairs * (testing + staging * _STAGERS / _WARP)


def _optional_stretches(hit: list[Instruction]) -> tuple[int, int]:
    """Returns the lengths of the stretches that a hit skips if rays have no origins, and if no depth is wanted.

    They are the first two that a branch jumps over and that do nothing but read and compute. The compiler may have
    predicated one instead, and then it is issued in any case.
    """
    lengths = []
    for branch in hit:
        skipped = [it for it in hit if branch.address < it.address < (branch.target or 0)]
        if skipped and not any(count_of(skipped, effect) for effect in ("MUFU", "RED", "STS", "SHFL", "BRA")):
            lengths.append(len(skipped))
    origins, surface, *_ = *lengths, 0, 0
    return origins, surface


def by_stage(launches: list[Launch], arithmetic: dict[str, float]) -> dict[str, Row]:
    stages: dict[str, Row] = defaultdict(lambda: {"launches": 0, "GB": 0.0, "ms": 0.0})
    for name, nbytes in launches:
        # `arithmetic` is for a whole picture, but the prior on directions also runs the decoder on a few pixels.
        share = nbytes / max(1, *(other.nbytes for other in launches if other.name == name))
        seconds = _SECONDS_PER_LAUNCH + max(nbytes / _BYTES_PER_SECOND, share * arithmetic.get(name, 0.0))
        for stage in (stages[name], stages["all"]):
            stage["launches"] += 1
            stage["GB"] += nbytes / 1e9
            stage["ms"] += seconds * 1e3
    return {name: stages[name] for name in sorted(stages, key=lambda name: name == "all")}


def scene_and_view(work: Workload, recipe: Recipe) -> tuple[Scene, View]:
    columns = [(width,) for width in GAUSSIAN.widths] + [(), (recipe.num_features,)]
    primitives = older.gaussians(*(torch.empty(work.primitives, *shape, device=META) for shape in columns))
    scene = Scene(primitives, torch.empty(recipe.network.weight_count, device=META), recipe.appearance())
    ray_grid = RayGrid(torch.ones(3, 2, 2)).to(META)
    ray_grid.height, ray_grid.width = work.height, work.width
    ray_grid.directions = torch.empty(3, work.height, work.width, device=META)
    (ray_grid.cones, ray_grid.children), ray_grid.tiles = empty_cone_tree(work.height, work.width, META)
    return scene, View(ray_grid, torch.empty(3, 4, device=META))


def _launches_of(run: Callable[[], object], work: Workload, engine: engines.Engine = engines.FUSED) -> list[Launch]:
    """The first run fills the caches, and the second counts."""
    with counted(work.pairs, engine) as launches:
        run()
        launches.clear()
        run()
    return launches


def decoder_gigabytes(work: Workload, recipe: Recipe, engine: engines.Engine) -> float:
    """Returns the decoder's traffic in a step, with all of torch's operations round it."""
    network = recipe.network
    weights = torch.empty(network.weight_count, device=META, requires_grad=True)
    inputs = torch.empty(network.channels, work.pixels, device=META, requires_grad=True)
    directions = Directions(torch.empty(3, work.pixels, device=META), torch.empty(3, 4, device=META))

    def both_ways() -> None:
        colours = engines.run_network(network, weights, inputs, directions).colours
        torch.autograd.grad(colours, (weights, inputs), torch.empty_like(colours))

    return sum(launch.nbytes for launch in _launches_of(both_ways, work, engine)) / 1e9


def more_cards(work: Workload, recipe: Recipe, step_ms: float, seen: float) -> list[Row]:
    """Models training/ranks.py, if each photo shows the share `seen` of the primitives, independently of the others."""
    columns = sum(GAUSSIAN.widths) + 1 + recipe.num_features
    exact_bytes = 4 * (1 + 2 * work.primitives + recipe.network.weight_count)
    rows = []
    for cards in (2, 4, 8):
        union = 1 - (1 - seen) ** cards
        travelling = work.primitives * (union if union <= ranks.MOST_PICKED else 1) * columns
        nbytes = exact_bytes + 2 * travelling
        # A number is picked out, narrowed, widened and put back, which moves 28 bytes, or 12 with no picking.
        copying = travelling * (28 if union <= ranks.MOST_PICKED else 12) / _BYTES_PER_SECOND
        exchange_ms = 1e3 * (2 * (cards - 1) / cards * nbytes / _LINK_BYTES_PER_SECOND + copying)
        gain = cards * step_ms / (step_ms + exchange_ms)
        rows.append({"seen": seen, "cards": cards, "MB": nbytes / 1e6, "exchange ms": exchange_ms, "gain": gain})
    return rows


@subject
def model(work: tyro.conf.OmitArgPrefixes[Workload], method: str = "nht-paper", module: Path | None = None) -> None:
    """Estimates of a step and a frame on an RTX 4090, and of more cards.

    Args:
        work: The size of the scene and the picture.
        method: The method whose GPU recipe is counted.
        module: A `_native` that is built for sm_86. The default is the installed one.
    """
    module = module or machine_code.installed_modules()[0]
    recipe = Recipe(
        **older.preset_settings(method, "cuda")
        | {"max_primitives": work.primitives, "refine_stop": 0, "pixel_strides": (1,)}
    )
    scene, view = scene_and_view(work, recipe)
    fit = Fit(scene, Schedule(recipe, steps=30_000), Units(1.0, 1.0), seed=0, photos=1)
    example = Example(view, torch.empty(work.height, work.width, 3, dtype=torch.uint8, device=META))
    plain, with_surface = (arithmetic_seconds(work, recipe, module, wanted) for wanted in (False, True))
    jobs = {
        "step": by_stage(_launches_of(lambda: fit.step(0, example), work), plain),
        "frame": by_stage(_launches_of(lambda: draw_colours(scene, view), work), plain),
        "frame with depth and normals": by_stage(_launches_of(lambda: draw(scene, view), work), with_surface),
    }
    rows = [{"job": job, "stage": name, **row} for job, stages in jobs.items() for name, row in stages.items()]
    for engine in (engines.FUSED, engines.TORCH):
        rows.append({"job": "decoder in a step", "stage": engine.name, "GB": decoder_gigabytes(work, recipe, engine)})
    report(f"model-{method}", rows)
    step_ms = jobs["step"]["all"]["ms"]
    report(f"cards-{method}", [row for seen in (1.0, 0.3) for row in more_cards(work, recipe, step_ms, seen)])
