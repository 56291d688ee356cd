"""Finding poses, from the footage to the finished capture."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

from nht_nerfstudio.console import duration, say, warn
from nht_nerfstudio.data.masks import may_be_mask
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.sfm import colmap, diagnosis
from nht_nerfstudio.sfm.capture import write_capture
from nht_nerfstudio.sfm.doubts import doubts_about
from nht_nerfstudio.sfm.footage import Footage
from nht_nerfstudio.sfm.framing import frame_shots
from nht_nerfstudio.sfm.gps import in_metres
from nht_nerfstudio.sfm.keyframes import add_keyframes
from nht_nerfstudio.sfm.photos import add_photos
from nht_nerfstudio.sfm.report import Report, listed
from nht_nerfstudio.sfm.search import Search
from nht_nerfstudio.sfm.shots import ShotList


def find_poses(footage: Footage, name: Path, capture: Path) -> None:
    """Fills the empty folder `capture` with images, sparse/0 and poses.json. Messages call the footage `name`."""
    began = time.monotonic()
    if not footage.photos and not footage.videos:
        raise InputError(
            f"{name} holds no photos and no videos. Give JPEG, PNG, HEIC or RAW photos, or MP4, MOV, MKV or WebM."
        )
    with TemporaryDirectory(dir=capture) as work_folder:
        work = Path(work_folder)
        engine = colmap.find_colmap(work)
        _announce(footage, name)
        shots = ShotList(capture / "images", work / colmap.IMAGES)
        add_photos(footage.photos, shots, footage.masks)
        has_several = len(footage.photos) + len(footage.videos) > 1
        add_keyframes(footage.videos, shots, skip_unreadable=has_several, masks=footage.masks)
        diagnosis.check_shot_count(name, len(shots.shots), has_videos=bool(footage.videos))
        frame_shots(shots)
        model, warnings = Search(name, engine, shots).run()

    warnings += doubts_about(model, shots.shots)
    model, georeference = in_metres(model, shots.shots)
    error = write_capture(model, shots, capture)
    unposed = [shot.name for index, shot in enumerate(shots.shots) if index not in model.shots]
    report = Report(footage.fingerprint, len(model.shots), unposed, len(model.points), error, warnings, georeference)
    report.write(capture)
    report.tell()
    say(f"Finding the poses took {duration(time.monotonic() - began)}.")


def _announce(footage: Footage, name: Path) -> None:
    counts = {"photo": len(footage.photos), "video": len(footage.videos)}
    kinds = [f"{count:,} {kind}{'s' if count > 1 else ''}" for kind, count in counts.items() if count]
    say(f"Finding poses for the {' and '.join(kinds)} in {name}.")
    left_out = [path.relative_to(footage.root).as_posix() for path in footage.left_out]
    if footage.masks:
        say(f"Using masks for {len(footage.masks)} of them, such as {next(iter(footage.masks.values())).path}.")
    if masks := [path for path in left_out if may_be_mask(Path(path))]:
        warn(f"These may be masks, and are not used: {listed(masks)}. The mask of a.jpg is named like masks/a.jpg.png.")
    if others := [path for path in left_out if path not in masks]:
        say(f"Left out, as no photos or videos, or as copies of them: {listed(others)}.")
