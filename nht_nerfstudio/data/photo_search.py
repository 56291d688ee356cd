"""Finding the photos that a pose file names, though they have been deleted, converted, moved or shrunk since.

The photos of one named folder are followed together. Folders that hold different ones of them are pooled. Folders that
hold the same ones are copies, such as images and images_4, and only the likeliest is read. So a photo that was deleted
does not come back from a copy.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from nht_nerfstudio.data.capture import SPLITS
from nht_nerfstudio.data.files import IMAGE_SUFFIXES, Folder, files_below, folded, split_downscale
from nht_nerfstudio.data.images import looks_like_mask
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.media.formats import SUFFIXES

MIN_PHOTOS_LEFT = 3

# Poses are often made from files of these kinds. A converted copy is read in their place, if there is one.
_ORIGINAL_SUFFIXES = (*SUFFIXES["HEIF"], *SUFFIXES["EXR"], *SUFFIXES["RAW"])
# A folder with one of these words in its name holds other images that are named like the photos, or rejected photos.
_NOT_FOR_PHOTOS = re.compile(
    r"(?<![a-z])(mask|depth|normal|conf|confidence|segmentation|semantic|label|feature|thumb|thumbnail|stereo|render"
    r"|output|trash|reject|rejected|deleted|removed|discarded|excluded|unused|bad|blurry|blurred)s?(?![a-z])"
)

_Parts = tuple[str, ...]
_FilesByName = dict[str, list[Path]]


class FoundPhotos(NamedTuple):
    paths: dict[str, Path]
    """The file of each name. A photo that is missing has no entry."""
    notes: tuple[str, ...]


class _Likelihood(NamedTuple):
    """How likely a folder is to be the one that was named. The fields are compared in their order."""

    is_named: bool
    shared_tail: int
    """The two paths end in this many folders of the same name, apart from any downscale."""
    is_called_images: bool
    resolution: float


def find_photos(
    source: Path, root: Path, names: Iterable[str], homes: Sequence[str] = (".",), suffixes: tuple[str, ...] = ()
) -> FoundPhotos:
    """Finds the photos in a capture's folder. Raises InputError if too few are left, or if a name fits several files.

    Args:
        source: The file that names the photos.
        root: The capture's folder.
        names: The photos' paths, as the file gives them.
        homes: The names start from the first of these folders of `root` that has any of the photos.
        suffixes: The layout leaves one of these off its names.
    """
    names = list(dict.fromkeys(names))
    home, paths = _photos_in_place(root, names, homes, suffixes)
    if len(paths) < len(names):
        paths = _search(root, home, names, paths, files_below(root)) | paths
    if not paths:
        # The poses may have been exported into a folder of their own, beside that of the photos.
        paths = _search(root, home, names, {}, files_below(root / ".." / "images"))

    missing = [home / _posix(name) for name in names if name not in paths]
    if missing and len(paths) < MIN_PHOTOS_LEFT:
        raise too_few_photos(source, len(paths), len(names), missing[0])
    notes = _notes_on_changes(home, paths)
    if missing:
        notes.append(f"{len(missing)} of {len(names)} photos are missing, and are left out: {some_of(missing)}.")
    return FoundPhotos(paths, tuple(notes))


def too_few_photos(source: Path, left: int, named: int, missing: Path) -> InputError:
    return InputError(
        f"{missing} is missing, and only {left} of the {named} photos that {source} names are left. "
        "Put the photos in the capture's folder, under the names that they had when the poses were made."
    )


def some_of(paths: Sequence[Path]) -> str:
    """Lists the first few files for a message."""
    first, *others = paths
    listed = ", ".join([str(first), *(path.name for path in others[:2])])
    return listed if len(others) <= 2 else f"{listed} and {len(others) - 2} more"


def photo_stem(name: str) -> str:
    """Returns the part of a photo's name that survives conversion: no folder, case or extension."""
    file = PurePosixPath(folded(_posix(name)))
    return file.stem if file.suffix in (*IMAGE_SUFFIXES, *_ORIGINAL_SUFFIXES) else file.name


def _photos_in_place(
    root: Path, names: list[str], homes: Sequence[str], suffixes: tuple[str, ...]
) -> tuple[Path, dict[str, Path]]:
    """Returns the folder that the names start from, and the photos that are where their names say."""
    for home in homes:
        folder = Folder(root / home)
        paths = {name: path for name in names if (path := folder.find(name, suffixes))}
        if paths:
            return folder.root, {name: _readable_copy(folder, path) for name, path in paths.items()}
    return root / homes[0], {}


def _readable_copy(folder: Folder, path: Path) -> Path:
    if path.suffix.lower() not in _ORIGINAL_SUFFIXES:
        return path
    name = path.relative_to(folder.root) if path.is_relative_to(folder.root) else path
    return folder.find(str(name.with_suffix("")), IMAGE_SUFFIXES) or path


def _search(root: Path, home: Path, names: list[str], in_place: dict[str, Path], files: list[Path]) -> dict[str, Path]:
    """Looks among the files, and in the named folders, for the photos that are not in place."""
    named_folder = {name: in_place.get(name, home / _posix(name)).parent for name in names}
    files = files + [file for folder in set(named_folder.values()) for file in files_below(folder, depth=0)]
    matches = _matches(root, named_folder, in_place, sorted(set(files)))

    paths: dict[str, Path] = {}
    for named, holders in matches.items():
        if any(name not in in_place for files_by_name in holders.values() for name in files_by_name):
            paths |= _pool(root, named, holders)
    paths |= in_place

    name_from_path: dict[Path, str] = {}
    for name, path in paths.items():
        other = name_from_path.setdefault(path, name)
        if name not in in_place and PurePosixPath(_posix(other)) != PurePosixPath(_posix(name)):
            raise InputError(f"{path} could be the photo {other} or {name}. Put the photos back in their folders.")
    return paths


def _matches(
    root: Path, named_folder: dict[str, Path], in_place: dict[str, Path], files: list[Path]
) -> dict[Path, dict[Path, _FilesByName]]:
    """Returns, for each named folder, the folders on disk that have files which may be its photos, with the files."""
    names_by_stem = defaultdict(list)
    for name in named_folder:
        for stem in {photo_stem(name), folded(PurePosixPath(_posix(name)).name)}:
            names_by_stem[stem].append(name)
    taken = set(in_place.values())

    matches: dict[Path, dict[Path, _FilesByName]] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    outbid = set()
    for file in files:
        if file.suffix.lower() not in IMAGE_SUFFIXES:
            continue
        names = names_by_stem.get(folded(file.stem), [])
        # Where photos of several folders have one name, a file belongs to the folder that its own is most like.
        tails = {name: _shared_tail(root, named_folder[name], file.parent) for name in names}
        longest = max(tails.values(), default=0)
        for name, tail in tails.items():
            if tail < longest:
                outbid.add((named_folder[name], file.parent))
            elif file not in taken or in_place.get(name) == file:
                matches[named_folder[name]][file.parent][name].append(file)
    return {
        named: {
            folder: files_by_name
            for folder, files_by_name in holders.items()
            if (named, folder) not in outbid and _may_hold_photos(root, named, folder)
        }
        for named, holders in matches.items()
    }


def _may_hold_photos(root: Path, named: Path, folder: Path) -> bool:
    named_parts = _parts(root, named)
    new_parts = [part for part in _parts(root, folder) if part not in named_parts]
    is_other_split = any(part in SPLITS for part in named_parts) and any(part in SPLITS for part in new_parts)
    return not is_other_split and not any(_NOT_FOR_PHOTOS.search(part) for part in new_parts)


def _pool(root: Path, named: Path, holders: dict[Path, _FilesByName]) -> dict[str, Path]:
    """Takes the photos of one named folder from the likeliest folder, and from all others that are not its copies."""
    holders = {folder: photos for folder, files in holders.items() if (photos := _without_masks(files))}
    most_in_family: dict[_Parts, int] = defaultdict(int)
    for folder, files_by_name in holders.items():
        family = _parts(root, folder)
        most_in_family[family] = max(most_in_family[family], len(files_by_name))

    def order(folder: Path) -> tuple[bool, _Likelihood]:
        """A folder with a few leftovers comes after a downscaled copy that is whole."""
        is_whole = 2 * len(holders[folder]) >= most_in_family[_parts(root, folder)]
        return is_whole, _likelihood(root, named, folder)

    paths: dict[str, Path] = {}
    for folder in sorted(holders, key=order, reverse=True):
        files_by_name = holders[folder]
        copied = next((name for name in files_by_name if name in paths), None)
        if copied is None:
            paths |= {name: _only_file(name, files) for name, files in files_by_name.items()}
        elif order(paths[copied].parent) == order(folder):
            raise _ambiguous(copied, paths[copied], files_by_name[copied][0])
    return paths


def _without_masks(files_by_name: _FilesByName) -> _FilesByName:
    """Masks may be named as converted photos would be, such as a.png or a.jpg.png for a.jpg. One of a form is tried."""
    is_mask: dict[tuple[str, bool], bool] = {}
    photos = defaultdict(list)
    for name, files in files_by_name.items():
        for file in files:
            form = file.suffix, folded(file.stem) == photo_stem(name)
            if not _keeps_suffix(name, file) and form not in is_mask:
                is_mask[form] = looks_like_mask(file)
            if _keeps_suffix(name, file) or not is_mask[form]:
                photos[name].append(file)
    return photos


def _only_file(name: str, files: list[Path]) -> Path:
    first, *others = [file for file in files if _keeps_suffix(name, file)] or files
    if others:
        raise _ambiguous(name, first, others[0])
    return first


def _ambiguous(name: str, first: Path, second: Path) -> InputError:
    return InputError(
        f"{first} and {second} could both be the photo {name}. Keep one set of photos in the capture's folder."
    )


def _likelihood(root: Path, named: Path, folder: Path) -> _Likelihood:
    downscales = [split_downscale(part)[1] for part in _relative(root, folder).parts]
    return _Likelihood(
        is_named=folder == named,
        shared_tail=_shared_tail(root, named, folder),
        is_called_images="images" in _parts(root, folder),
        resolution=1 / max(downscales, default=1),
    )


def _shared_tail(root: Path, named: Path, folder: Path) -> int:
    """Counts the folders in which two paths end alike. A path is more like itself than like any other."""
    named_parts = _parts(root, named)
    if named == folder:
        return len(named_parts) + len(folder.parts)
    pairs = zip(reversed(named_parts), reversed(_parts(root, folder)), strict=False)
    return next((count for count, (a, b) in enumerate([*pairs, (0, 1)]) if a != b))


def _parts(root: Path, folder: Path) -> _Parts:
    """Returns the folders on the way from the root, without their case or downscale."""
    return tuple(split_downscale(folded(part))[0] for part in _relative(root, folder).parts)


def _relative(root: Path, path: Path) -> Path:
    return path.relative_to(root) if path.is_relative_to(root) else path


def _notes_on_changes(home: Path, paths: dict[str, Path]) -> list[str]:
    """Makes one line for each way in which the files differ from their names."""
    changed = defaultdict(list)
    for name, path in paths.items():
        named = home / _posix(name)
        if folded(str(named.parent)) != folded(str(path.parent)):
            changed["are in another folder"].append(name)
        if photo_stem(name) != folded(named.name) and not _keeps_suffix(name, path):
            changed["are in another format"].append(name)
        elif not path.name.startswith(named.name) and path.name.isascii():
            changed["are named in another case"].append(name)
    return [
        f"{len(names)} photos {change} than the poses say: {names[0]} is read from {paths[names[0]]}."
        for change, names in changed.items()
    ]


def _keeps_suffix(name: str, file: Path) -> bool:
    return folded(file.name) == folded(PurePosixPath(_posix(name)).name)


def _posix(name: str) -> str:
    return name.replace("\\", "/")
