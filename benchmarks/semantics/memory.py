"""The memory that training takes with 300 large feature maps.

The maps are links to one 177 MB file in Feature 3DGS's layout, which gives each object a random code of 512 channels.
"""

import json
import os
import shutil
import tempfile
from pathlib import Path

import torch
from torch.nn import functional

from benchmarks.harness.running import report
from benchmarks.harness.subjects import subject
from benchmarks.harness.training import Trial, train
from nht_nerfstudio.demo.capture import ground_truth, orbit, write_capture
from nht_nerfstudio.demo.world import OBJECT_NAMES

CODES = functional.normalize(torch.randn(len(OBJECT_NAMES), 512, generator=torch.Generator().manual_seed(0)))


@subject
def memory(maps: int = 300, steps: int = 300) -> None:
    """The memory that training takes with many large feature maps."""
    with tempfile.TemporaryDirectory() as temporary:
        _write_capture_with_maps(Path(temporary), maps)
        flags = "--max-num-iterations", steps, "nht-data", "--eval-interval", 0
        run = train(Trial("run", Path(temporary), flags, "nht-lseg"))
    report("memory", [{"maps": f"{maps} of 512×360×480", "peak GB": run.cost["peak GB"]}])


def _write_capture_with_maps(folder: Path, maps: int) -> None:
    write_capture(folder, views=1, width=480, height=360)
    (view,) = orbit(views=1, width=480, height=360)
    ids = torch.from_numpy(ground_truth(view).ids).long()
    torch.save(CODES.half().T[:, ids].contiguous(), folder / "map.pt")

    fields = json.loads((folder / "transforms.json").read_text())
    (only_frame,) = fields["frames"]
    frames = [only_frame | {"file_path": f"images/{number}.png"} for number in range(maps)]
    (folder / "rgb_feature_langseg").mkdir()
    for number, frame in enumerate(frames):
        shutil.copy(folder / only_frame["file_path"], folder / frame["file_path"])
        os.link(folder / "map.pt", folder / "rgb_feature_langseg" / f"{number}_fmap_CxHxW.pt")
    (folder / "transforms.json").write_text(json.dumps(fields | {"frames": frames}))
