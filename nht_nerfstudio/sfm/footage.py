"""Finding the photos and videos of a scene among whatever else a folder holds."""

import hashlib
import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from nht_nerfstudio.data.files import natural_order, reading
from nht_nerfstudio.data.images import decoding, looks_like_mask
from nht_nerfstudio.data.masks import Mask, find_masks, may_be_mask
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.media.formats import SUFFIXES, format_of
from nht_nerfstudio.media.photo_file import open_photo
from nht_nerfstudio.sfm.report import read_report

# The captures that are kept under an output folder have such names.
KEPT_NAME = re.compile(r"(poses|unpacked)-[0-9a-f]{16}")
# These hold what a system or another tool made of the photos, and no further views.
_DERIVED_FOLDER = re.compile(
    r"__macosx|@eadir|thumbnails|thumbs|(images|masks)_[248]|masks?|depths?|normals?|confidence", re.IGNORECASE
)
# Cameras write these small copies beside their clips.
_PREVIEW_SUFFIXES = (".thm", ".scr", ".lrv", ".lrf")
# The clip of a live photo lasts 3 seconds or less, and a few phones make it a little longer.
_LIVE_SECONDS = 5
_MIN_LIVE_PHOTOS = 5
_MAX_THUMBNAILS = 2
_NAME_ENDING = re.compile(r"(?:[-_. (]+[a-z].*|_[0-9]|\([0-9]\)|t[0-9]{2})?")
_THUMBS = re.compile(r"thu?mb|posters?$|previews?$|covers?$", re.IGNORECASE)
_PASS = re.compile(r"(.+?)[-_.](?:depth|disparity|normals?)(?:_?[0-9]+)?", re.IGNORECASE)
_RAW_PAIR_ENDING = re.compile(r"\.RAW-[0-9]+\..*")  # Some phones number the two files of a shot.
# A mask keeps a square with this share of the picture's shorter side. The letters of a title are thinner.
_LEAST_KEPT_SIDE = 0.1
_PREFERENCE = {suffix: place for place, suffix in enumerate(sum(SUFFIXES.values(), ()))}
_SAMPLE_BYTES = 1 << 16
_SAMPLES_PER_FILE = 16


@dataclass(frozen=True)
class Footage:
    """Both kinds of file are in the order of their names, which is taken for the order of shooting."""

    root: Path
    photos: tuple[Path, ...]
    videos: tuple[Path, ...]
    masks: dict[Path, Mask]
    """The masks of the photos and videos that have one."""
    left_out: tuple[Path, ...]
    """The files and folders that are not read, apart from hidden ones."""
    fingerprint: str
    """It changes when a file in use is added, removed, renamed or replaced, and not when the folder is moved."""


def find_footage(source: Path) -> Footage:
    """Searches a folder and its subfolders. A file is taken for a video, whose mask may lie beside it."""
    with reading(source):
        if source.is_dir():
            return _footage_in(source)
        if format_of(source) not in (None, "VIDEO"):
            raise InputError(f"{source} is a single photo. Give the folder with all the photos of the scene.")
        masks = _video_masks(source.parent, [source])
        used = [source, *(mask.path for mask in masks.values())]
        return Footage(source.parent, (), (source,), masks, (), _fingerprint(source.parent, used))


def first_fingerprint(source: Path) -> str:
    """Returns the fingerprint that version 1 of poses.json has. Files counted by name, and clips had no masks."""
    with reading(source):
        if not source.is_dir():
            return _fingerprint(source.parent, [source])
        files = [path for path in _entries(source, {source.resolve()}) if path.is_file()]
        suffixes = sum((SUFFIXES[name] for name in ("PNG", "JPEG", "TIFF", "WEBP", "BMP", "HEIF", "AVIF")), ())
        photos = _one_form_of_each(
            _without_masks(source, [path for path in files if path.suffix.lower() in suffixes], [])
        )
        stems = {path.with_suffix("") for path in photos}
        videos = [path for path in files if path.suffix.lower() in SUFFIXES["VIDEO"]]
        videos = _without_copies([path for path in videos if path.with_suffix("") not in stems])
        photos = _without_copies(photos)
        masks = find_masks(source, photos)
        return _fingerprint(source, sorted({*photos, *videos, *(mask.path for mask in masks.values())}))


def _footage_in(root: Path) -> Footage:
    entries = list(_entries(root, {root.resolve()}))
    formats = {path: format_of(path) for path in entries if path.is_file()}
    clips = [path for path, found in formats.items() if found == "VIDEO"]
    images = [path for path, found in formats.items() if found not in (None, "VIDEO") and not _is_preview(path)]
    photos = _without_raw_twins(_one_form_of_each(_without_passes(_without_masks(root, images, clips))))
    videos = [path for path in clips if not _is_preview(path)] or clips
    photos, videos = _without_companions(photos, videos)

    photos = _without_copies(photos)
    videos = _without_copies(videos)
    masks = find_masks(root, photos) | _video_masks(root, videos)
    used = {*photos, *videos, *(mask.path for mask in masks.values())}
    folders_in_use = {folder for path in used for folder in path.parents}
    left_out = tuple(path for path in entries if path not in used and path not in folders_in_use)
    return Footage(root, tuple(photos), tuple(videos), masks, left_out, _fingerprint(root, sorted(used)))


def _entries(folder: Path, visited: set[Path]) -> Iterator[Path]:
    """Yields the files under a folder, and the subfolders that are not searched. Links are followed once."""
    for path in sorted(folder.iterdir(), key=natural_order):
        if path.name.startswith("."):
            continue
        if not path.is_dir() or _is_derived(path):
            yield path
        elif path.resolve() not in visited:
            visited.add(path.resolve())
            yield from _entries(path, visited)


def _is_derived(folder: Path) -> bool:
    """Our own runs and captures count too, since the output folder may lie inside the data folder."""
    is_ours = KEPT_NAME.fullmatch(folder.name) or (folder / "config.yml").exists() or read_report(folder)
    return bool(is_ours or _DERIVED_FOLDER.fullmatch(folder.name))


def _without_masks(root: Path, images: list[Path], videos: list[Path]) -> list[Path]:
    """A mask has that word in its path, or is named after its photo, like a.png or a.jpg.png. Its pixels decide."""
    stems = Counter(path.with_suffix("") for path in (*images, *videos))
    names = {*images, *videos}

    def is_suspect(path: Path) -> bool:
        stem = path.with_suffix("")
        return may_be_mask(path.relative_to(root)) or stems[stem] > 1 or stem in names

    return [path for path in images if not (is_suspect(path) and looks_like_mask(path))]


def _video_masks(root: Path, videos: list[Path]) -> dict[Path, Mask]:
    """A dark picture of a video's own name with no solid white area is the thumbnail of its fade-in or its title."""

    def is_thumbnail(path: Path) -> bool:
        if may_be_mask(Path(os.path.relpath(path, root))):
            return False
        with decoding(path):
            pixels = open_photo(path, follow_colours=False).decode()[..., :3]
        is_white = pixels.max(axis=-1) > np.iinfo(pixels.dtype).max / 2
        if is_white.mean() > 0.5:
            return False
        side = math.ceil(_LEAST_KEPT_SIDE * min(is_white.shape))
        return not cv2.erode(is_white.astype(np.uint8), np.ones((side, side), np.uint8), borderValue=0).any()

    return {video: mask for video, mask in find_masks(root, videos).items() if not is_thumbnail(mask.path)}


def _without_passes(images: list[Path]) -> list[Path]:
    """A renderer writes a picture's depths and normals beside it."""
    stems = {path.with_suffix("") for path in images}
    passes = {path for path in images if (found := _PASS.fullmatch(path.stem)) and path.parent / found[1] in stems}
    return [path for path in images if path not in passes]


def _without_raw_twins(photos: list[Path]) -> list[Path]:
    """A RAW file may lie in another folder than its JPEG. Two cameras may use one name, so no times may differ."""

    def shot(path: Path) -> str:
        return _RAW_PAIR_ENDING.sub("", path.stem).casefold()

    def time_of(path: Path) -> str:
        try:
            with decoding(path):
                return open_photo(path).tags.text("DateTimeOriginal")
        except InputError:
            return ""

    raws = {path for path in photos if path.suffix.lower() in SUFFIXES["RAW"]}
    developed = defaultdict(list)
    for path in photos:
        if path not in raws:
            developed[shot(path)].append(path)

    def has_twin(raw: Path) -> bool:
        return any(len({time_of(raw), time_of(other)} - {""}) <= 1 for other in developed[shot(raw)])

    return [path for path in photos if not (path in raws and has_twin(path))]


def _is_preview(path: Path) -> bool:
    return path.suffix.lower() in _PREVIEW_SUFFIXES or path.name.startswith("LRV_")


def _one_form_of_each(photos: list[Path]) -> list[Path]:
    """A backup, such as a.jpg.bak or a.jpg_original, is a form of its photo too."""
    names = set(photos)
    backups = {
        path for path in photos if path.suffix.lower() not in ("", *_PREFERENCE) and path.with_suffix("") in names
    }
    originals = [path for path in photos if path not in backups]

    def stem(path: Path) -> Path:
        """The number in a name such as frame.0001 is no suffix."""
        return path if path.suffix[1:].isdigit() else path.with_suffix("")

    best_from_stem: dict[Path, Path] = {}
    for path in sorted(originals, key=lambda path: _PREFERENCE.get(path.suffix.lower(), len(_PREFERENCE))):
        best_from_stem.setdefault(stem(path), path)
    return [path for path in originals if best_from_stem[stem(path)] == path]


def _without_companions(photos: list[Path], videos: list[Path]) -> tuple[list[Path], list[Path]]:
    """A photo and a clip of one name are a live photo, whose clip is left out, or a video and its thumbnail."""
    pairs = [(photo, video) for video in videos for photo in photos if _are_named_alike(photo, video)]
    companions = Counter(video for _, video in pairs)
    # Live photos come in numbers, since it takes many to show a scene. Many photos of a clip's name are no thumbnails.
    are_many = len(pairs) >= _MIN_LIVE_PHOTOS
    live_clips = {video for video in companions if (are_many or len(photos) > len(videos) + 1) and _is_brief(video)}
    # In other folders, a shared name is more likely that of two cards whose counters began alike.
    close = [
        (photo, video) for photo, video in pairs if photo.parent == video.parent or _THUMBS.match(photo.parent.name)
    ]
    thumbnails = {photo for photo, video in close if video not in live_clips and companions[video] <= _MAX_THUMBNAILS}
    return [path for path in photos if path not in thumbnails], [path for path in videos if path not in live_clips]


def _are_named_alike(photo: Path, video: Path) -> bool:
    """One name may go on where the other ends, as in IMG_1_HEVC.MOV, walk.mp4.jpg and walk-poster.jpg."""
    shorter, longer = sorted((photo.stem.casefold(), video.stem.casefold()), key=len)
    return longer.startswith(shorter) and _NAME_ENDING.fullmatch(longer, len(shorter)) is not None


def _is_brief(video: Path) -> bool:
    """A clip that cannot be read counts too, since its photo is then all that there is."""
    from nht_nerfstudio.sfm.video import Video  # A capture with poses has no need of the decoders.

    try:
        return 0 < Video(video).seconds <= _LIVE_SECONDS
    except InputError:
        return True


def _without_copies(paths: list[Path]) -> list[Path]:
    """A copy adds nothing, and would be trained on while its original is held out."""
    first_from_digest: dict[str, Path] = {}
    for path in paths:
        first_from_digest.setdefault(_digest(path), path)
    return list(first_from_digest.values())


def _fingerprint(root: Path, paths: list[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        digest.update(os.fsencode(os.path.relpath(path, root)) + b"\0" + _digest(path).encode())
    return digest.hexdigest()[:16]


def _digest(path: Path) -> str:
    """Hashes a file's size and samples from all over it, which is quick even for a long video."""
    size = path.stat().st_size
    digest = hashlib.sha256(str(size).encode())
    last_start = max(0, size - _SAMPLE_BYTES)
    with path.open("rb") as file:
        for start in (*range(0, last_start, max(_SAMPLE_BYTES, size // _SAMPLES_PER_FILE)), last_start):
            file.seek(start)
            digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()
