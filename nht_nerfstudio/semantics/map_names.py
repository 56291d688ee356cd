"""Which folders hold feature maps, and which file in them belongs to which photo."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from nht_nerfstudio.data.files import IMAGE_SUFFIXES
from nht_nerfstudio.errors import InputError

OWN_FOLDER = "features"
CHANNELS_FIRST_MARK = "_fmap_CxHxW"
_FEATURE_3DGS_LSEG, _FEATURE_3DGS_SAM = "rgb_feature_langseg", "sam_embeddings"
_AUTHORS_LSEG, _AUTHORS_DINO = "_bin_lseg", "_dinov3"
_PHOTO_FOLDER = re.compile(r"^images(?:_(\d+))?(?:_png)?$")  # gsplat keeps its own downscales in images_4_png.

Place = dict[Path, list[Path]]
"""The folders of one set of maps, each with the photos that it serves."""
_Name = tuple[str, ...]


def absolute(path: Path) -> Path:
    """Without "..", but with its links: a photo is known by the name that its capture gives it."""
    return Path(os.path.abspath(path.expanduser()))  # noqa: PTH100


def capture_folder(data: Path) -> Path:
    data = absolute(data)
    return data.parent if data.is_file() else data


def own_name(photo: Path, root: Path) -> Path:
    """Where `nht features` puts a photo's map, within its folder."""
    photo = absolute(photo)
    shared = next((folder for folder in (root, *root.parents) if photo.is_relative_to(folder)), Path(photo.anchor))
    return photo.relative_to(shared).with_name(f"{photo.name}.npy")


def holds_lseg(folder: Path) -> bool:
    return folder.name == _FEATURE_3DGS_LSEG or folder.name.endswith(_AUTHORS_LSEG)


def usual_places(photos: list[Path], root: Path) -> Iterator[Place]:
    """In order of preference."""
    yield {root / OWN_FOLDER: photos}
    yield {root / _FEATURE_3DGS_LSEG: photos}
    yield _beside_photos(photos, root, _AUTHORS_LSEG)
    yield _beside_photos(photos, root, _AUTHORS_DINO)
    yield {root / _FEATURE_3DGS_SAM: photos}


def map_files(folder: Path) -> list[Path]:
    """All that may be maps, in subfolders too. Hidden files, such as macOS's ._ companions, are not."""
    files, seen = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        seen.add(Path(parent).resolve())
        folders[:] = [name for name in folders if name[0] != "." and Path(parent, name).resolve() not in seen]
        files += [Path(parent, name) for name in names if name[0] != "." and name.endswith((".pt", ".npy"))]
    return sorted(files)


def match_maps(photos: Sequence[Path], folder: Path) -> dict[Path, Path]:
    """The map of each photo that has one: the file whose path in the folder repeats most of the end of the photo's."""
    exact: dict[_Name, list[Path]] = defaultdict(list)
    loose: dict[_Name, list[Path]] = defaultdict(list)
    for file in map_files(folder):
        name = (*file.parent.relative_to(folder).parts, file.stem.removesuffix(CHANNELS_FIRST_MARK))
        exact[name].append(file)
        loose[_loosened(name)].append(file)

    claims: dict[Path, list[tuple[Path, bool]]] = defaultdict(list)
    for photo in photos:
        spellings = (exact, photo.parts), (loose, _loosened((*photo.parent.parts, f"{photo.stem}.png")))
        tails = ((index, name[first:]) for first in range(len(photo.parts)) for index, name in spellings)
        if found := next(((index[tail], index is exact) for index, tail in tails if tail in index), None):
            files, is_exact = found
            if len(files) > 1:
                raise InputError(f"{files[0]} and {files[1]} could both be the map of {photo}. Keep one of them.")
            claims[files[0]].append((photo, is_exact))
    return {_owner(file, rivals): file for file, rivals in claims.items()}


def _owner(file: Path, claims: list[tuple[Path, bool]]) -> Path:
    """The photo that the file names exactly, or else the one that has all its rivals in folders below its own."""
    photos = [photo for photo, is_exact in claims if is_exact] or [photo for photo, _ in claims]
    first, *others = sorted(photos, key=lambda photo: len(photo.parts))
    for other in others:
        if first.parent not in other.parent.parents:
            raise InputError(
                f"{file} could be the map of {first} or of {other}. Put the maps in subfolders named as the photos' "
                "are, and where only the extension differs, name them like a.jpg.npy."
            )
    return first


def _loosened(name: _Name) -> _Name:
    """Without what differs between copies of a photo: the folder's downscale, the extension, case and Unicode form."""
    *folders, file = (unicodedata.normalize("NFC", part).casefold() for part in name)
    stem = file.rpartition(".")[0] if file.endswith(IMAGE_SUFFIXES) else file
    return (*(_PHOTO_FOLDER.sub("images", folder) for folder in folders), stem)


def _beside_photos(photos: list[Path], root: Path, ending: str) -> Place:
    """The authors' layout: the name of a photo's folder, or of one above it, with an ending."""
    found = {folder: _beside(folder, root, ending) for folder in {photo.parent for photo in photos}}
    place: Place = defaultdict(list)
    for photo in photos:
        if maps := found[photo.parent]:
            place[maps].append(photo)
    return place


def _beside(folder: Path, root: Path, ending: str) -> Path | None:
    for above in (folder, *(parent for parent in folder.parents if not root.is_relative_to(parent))):
        if (own := above.parent / f"{above.name}{ending}").is_dir():
            return own
        if _PHOTO_FOLDER.match(above.name):
            others = above.parent.glob(f"images*{ending}")
            names = ((_PHOTO_FOLDER.match(other.name.removesuffix(ending)), other) for other in others)
            if by_downscale := sorted((int(name[1] or 1), other) for name, other in names if name):
                return by_downscale[0][1]
    return None
