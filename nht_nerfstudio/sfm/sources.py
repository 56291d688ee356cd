"""Whatever the user names, as a capture that can be read: zips are unpacked, and poses are found and kept."""

import shlex
import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from nht_nerfstudio.atomic import is_vacant, whole_folder
from nht_nerfstudio.console import never_silent, say
from nht_nerfstudio.data.archives import contents_digest, is_zip, unpack
from nht_nerfstudio.data.capture import CAPTURE_RULES
from nht_nerfstudio.data.files import reading
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.locks import writing_alone
from nht_nerfstudio.media.formats import format_of
from nht_nerfstudio.sfm.footage import KEPT_NAME, Footage, find_footage, first_fingerprint
from nht_nerfstudio.sfm.report import listed, read_report

# The folder under a run's output folder in which captures are kept.
KEPT = "captures"
_MAX_DEPTH = 3


def capture_for(
    data: Path, output_dirs: Sequence[Path], may_find_poses: bool = True, rules: int = CAPTURE_RULES
) -> Path:
    """Returns the capture to train on. What has to be made for it is kept under the first of `output_dirs`.

    The others are those of earlier runs, and are only searched. `rules` are those of a run that is resumed.
    """
    with reading(data), _ending_quietly_on_interrupt(), never_silent("Preparing the capture"):
        source = _unpacked(data, output_dirs) if is_zip(data) else data
        if not source.exists() or (source == data and not may_find_poses):
            return source
        if capture := _capture_within(source):
            return capture
        is_footage = source.is_dir() or format_of(source) is not None or not source.suffix
        if not may_find_poses or not is_footage:
            return source  # The dataparser then says what it expects.
        if rules < 3:
            # Such a run keeps the poses that it began with, though other files may count as footage now.
            fingerprint = first_fingerprint(source)
            if _reuse(fingerprint, capture := _kept_place(output_dirs, "poses", fingerprint)):
                return capture
        footage = find_footage(source)
        if not footage.photos and not footage.videos:
            return source

        capture = _kept_place(output_dirs, "poses", footage.fingerprint)
        with _unless_posed(footage.fingerprint, capture) as partial:
            if partial is not None:
                _find_poses(footage, data, partial)
        if partial is not None:
            say(f"The poses are kept in {capture}.")
        return capture


def write_poses(source: Path, output: Path) -> None:
    """Makes `output` a COLMAP capture of the footage. Any poses that `source` has are ignored."""
    if not source.exists():
        raise InputError(f"{source} does not exist. Give a video, a folder of photos or videos, or a zip.")
    with reading(source), _ending_quietly_on_interrupt(), never_silent("Finding poses"):
        footage = None if is_zip(source) else find_footage(source)
        fingerprint = contents_digest(source) if footage is None else footage.fingerprint
        with _unless_posed(fingerprint, output) as partial:
            if partial is None:
                return
            with TemporaryDirectory(dir=partial) as unpacked:
                if footage is None:
                    unpack(source, Path(unpacked))
                    footage = replace(find_footage(Path(unpacked)), fingerprint=fingerprint)
                _find_poses(footage, source, partial)
    say(f"To train on them, run: ns-train nht --data {shlex.quote(str(output))}")


def _find_poses(footage: Footage, name: Path, capture: Path) -> None:
    # This imports the video and HEIC decoders, which a capture with poses has no need of.
    from nht_nerfstudio.sfm.poses import find_poses

    find_poses(footage, name, capture)


@contextmanager
def _ending_quietly_on_interrupt() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        say("Stopped. Nothing unfinished is kept.")
        raise SystemExit(128 + signal.SIGINT) from None


@contextmanager
def _unless_posed(fingerprint: str, capture: Path) -> Iterator[Path | None]:
    """Yields the folder to fill, or None if `capture` has the poses of that footage, perhaps from another process."""
    if not _reuse(fingerprint, capture):
        with writing_alone(capture):
            if not _reuse(fingerprint, capture):
                if not is_vacant(capture):
                    raise InputError(
                        f"{capture} holds something other than these poses. Delete it, or give another folder."
                    )
                with whole_folder(capture) as partial:
                    yield partial
                return
    yield None


def _reuse(fingerprint: str, capture: Path) -> bool:
    """Tells whether the folder has the poses of that footage, and if so says what they are."""
    report = read_report(capture)
    if report is None or report.fingerprint != fingerprint or not (capture / "sparse").is_dir():
        return False
    say(f"Reusing the poses in {capture}. To find them anew, delete that folder.")
    report.tell()
    return True


def _unpacked(archive: Path, output_dirs: Sequence[Path]) -> Path:
    folder = _kept_place(output_dirs, "unpacked", contents_digest(archive))
    with writing_alone(folder):
        if is_vacant(folder):
            with whole_folder(folder) as partial:
                unpack(archive, partial)
    say(f"{archive} is unpacked in {folder}.")
    return folder


def _kept_place(output_dirs: Sequence[Path], kind: str, fingerprint: str) -> Path:
    """The name follows from the contents alone, so footage that was moved is still recognised."""
    places = [folder / KEPT / f"{kind}-{fingerprint}" for folder in output_dirs]
    return next((place for place in places if place.is_dir()), places[0])


def _capture_within(data: Path) -> Path | None:
    """Finds the capture at a path, or else the only one in the nearest subfolders that have any.

    A broken capture counts. Its fault is reported when it is read, and is not hidden by finding new poses.
    """
    # The readers of captures bring in torch, whose half a gigabyte `nht poses` has no use for.
    from nht_nerfstudio.data.layouts import has_layout

    if has_layout(data):
        return data
    folders = [data] if data.is_dir() else []
    for _ in range(_MAX_DEPTH):
        folders = [path for folder in folders for path in sorted(folder.iterdir()) if path.is_dir()]
        folders = [path for path in folders if not path.name.startswith(".") and not KEPT_NAME.fullmatch(path.name)]
        captures = [folder for folder in folders if has_layout(folder)]
        if len(captures) > 1:
            raise InputError(f"{data} holds several captures: {listed(list(map(str, captures)))}. Give one of them.")
        if captures:
            say(f"The capture is in {captures[0]}.")
            return captures[0]
    return None
