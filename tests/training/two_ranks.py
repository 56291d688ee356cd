"""One rank of a run of two, as a script: RANK STORE FOLDER. With no arguments it is imported, for the same run in one
process."""

import os
import sys
from dataclasses import asdict
from unittest import mock

import torch
from torch import distributed

from nht_nerfstudio.corrections.camera import corrected_view
from nht_nerfstudio.errors import exit_on_input_error
from nht_nerfstudio.scene.scene import draw
from nht_nerfstudio.training import ranks
from nht_nerfstudio.training.example import Example
from nht_nerfstudio.training.fit import Fit
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.schedule import Schedule
from nht_nerfstudio.training.units import Units
from tests.corrections import speckles
from tests.scenes import make_view, random_pose, random_scene

RECIPES = {
    "mcmc": {},
    "error": {"refinement": "error", "sparse_updates": True, "correct_exposure": True},
}
SEEN_SHARES = 0.0, 0.25, 0.9


def run(name, photos, steps=20):
    scene, examples = random_scene(), []
    for photo in photos:
        view = make_view(40, 30, pose=random_pose() + torch.tensor([0, 0, 0, 0.3 * photo]))
        examples.append(Example(view, (draw(random_scene(seed=1), view)["rgb"] * 255).byte(), photo=photo))
    recipe = Recipe(**asdict(scene.appearance), max_primitives=90, refine_every=0.2, growth=1.1, **RECIPES[name])
    fit = Fit(scene, Schedule(recipe, steps), Units(1.0, 1.0), seed=0, photos=2)
    for step in range(steps):
        fit.step(step, *examples)
    return [*fit.scene.primitives, fit.scene.decoder]


def corrected(photos):
    """Runs on these of the six speckled photos, whose exposures and cameras are off, and returns the corrections."""
    errors = torch.linspace(-1, 1, 6)[:, None]
    views = [corrected_view(view, 0.01 * error.expand(13)) for view, error in zip(speckles.VIEWS, errors, strict=True)]
    examples = speckles.examples_of(
        [speckles.picture(view) * (1 + 0.2 * float(error)) for view, error in zip(views, errors, strict=True)]
    )
    fit = speckles.new_fit(15, **speckles.FROZEN, **speckles.CORRECTIONS)
    for step in range(15):
        fit.step(step, *(examples[(2 * step + photo) % 6] for photo in photos))
    return fit.state()["exposures"], fit.state()["cameras"]


def gradients(rank, share):
    """Returns tiny positive gradients for 100 primitives, of which the ranks have seen the last `share`."""
    values = (1 + torch.rand(100, 6, generator=torch.Generator().manual_seed(rank))) * 1e-20
    return values * (torch.arange(100) >= 100 - 100 * share)[:, None]


def exchange(rank, share):
    own = gradients(rank, share)
    with mock.patch.object(distributed, "all_reduce", wraps=distributed.all_reduce) as all_reduce:
        ranks.sum_seen_rows_over_ranks([own[:, 0], own[:, 1:]], seen=own[:, 0].clone())
    return {"sum": own, "bytes": sum(call.args[0].nbytes for call in all_reduce.call_args_list)}


if __name__ == "__main__":
    rank, store, folder = int(sys.argv[1]), *sys.argv[2:]
    distributed.init_process_group("gloo", f"file://{store}", rank=rank, world_size=2)
    results = {name: run(name, [rank]) for name in RECIPES} | {share: exchange(rank, share) for share in SEEN_SHARES}
    torch.save(results | {"corrected": corrected([rank])}, f"{folder}/{rank}.pt")
    if rank == 1:
        os._exit(9)
    with exit_on_input_error():
        run("mcmc", [rank])
