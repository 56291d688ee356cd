"""Finding each photo's mask, wherever the tool that made it has put it."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from nht_nerfstudio.data.capture import Capture, Photo
from nht_nerfstudio.data.files import IMAGE_SUFFIXES, files_below, folded, split_downscale
from nht_nerfstudio.data.images import looks_like_mask
from nht_nerfstudio.data.photo_search import photo_stem, some_of
from nht_nerfstudio.errors import InputError

# These are the names of a mask without its extension, for the photo {name} whose own name without one is {stem}.
# instant-ngp's masks are white where the photo is left out.
_INVERTED_NAME = "dynamic_mask_{stem}"
_MARKED_NAMES = (
    "{name}.mask",  # RealityScan
    "{stem}.mask",
    "{stem}_mask",  # Metashape
    "{name}_mask",
    "{stem}-mask",
    "mask_{stem}",
    _INVERTED_NAME,
)
# In a folder of masks, the photo's name is enough. The first form is COLMAP's.
_PLAIN_NAMES = ("{name}", "{stem}")
# One mask of such a name serves all photos, as nerfstudio's crop mask and COLMAP's camera mask do.
_SHARED_NAMES = ("mask", "camera_mask")

_MASK_FOLDER = re.compile(r"[._]?(?:(?P<owner>.+)[-_ .])?masks?")
# A file may be a mask if its path has one of these words.
_MASK_WORD = re.compile(r"(?<![a-z])(masks?|mattes?|segmentations?)(?![a-z])")


class Mask(NamedTuple):
    path: Path
    is_inverted: bool


def with_masks(capture: Capture) -> Capture:
    """Gives each photo its mask, and notes which masks are used and which are not."""
    search = _Search(capture.root, {path for photo in capture.photos for path in (photo.path, photo.mask_path)})
    found = {photo.path: masked for photo in capture.photos if (masked := search.with_mask(photo))}
    found = _without_contested(capture, found)
    photos = tuple(
        replace(photo, mask_path=masked.mask_path, mask_is_inverted=masked.mask_is_inverted)
        if (masked := found.get(photo.path))
        else photo
        for photo in capture.photos
    )

    notes = []
    guessed = [new for old, new in zip(capture.photos, photos, strict=True) if new.mask_path != old.mask_path]
    unmasked = sum(photo.mask_path is None for photo in photos)
    if guessed and unmasked:
        notes.append(f"{unmasked} of {len(photos)} photos have no mask, and are used whole.")
    for colour, is_inverted in (("black", False), ("white", True)):
        if alike := [photo for photo in guessed if photo.mask_is_inverted == is_inverted]:
            example = alike[0].mask_path
            notes.append(f"Using masks for {len(alike)} photos, such as {example}, and leaving out what is {colour}.")
    if unused := _unused_masks(capture.root, photos):
        notes.append(_note_on_unused(capture, photos, unused))
    return replace(capture, photos=photos, notes=(*capture.notes, *notes))


def find_masks(root: Path, photos: Sequence[Path]) -> dict[Path, Mask]:
    """Returns the masks of those photos or videos under a folder that have one. The photos need no poses."""
    search = _Search(root, set(photos))
    return {photo: mask for photo in photos if (mask := search.mask_of(photo))}


def may_be_mask(relative_path: Path) -> bool:
    return _MASK_WORD.search(folded(relative_path.as_posix())) is not None


class _Search:
    """Looks for masks in the folders round the photos, and lists each folder once."""

    def __init__(self, root: Path, taken: Collection[Path | None]) -> None:
        """The files in `taken` are known to be something else."""
        self._root = root
        self._taken = taken
        self._images: dict[Path, dict[str, Path]] = {}
        self._subfolders: dict[Path, list[Path]] = {}
        self._places: dict[Path, list[Path]] = {}

    def with_mask(self, photo: Photo) -> Photo | None:
        """Returns the photo with the mask that was found for it, or None if it keeps what it has."""
        if photo.mask_path is not None:
            if photo.mask_path.is_file():
                return None
            if moved := self._moved_mask(photo.mask_path):
                return replace(photo, mask_path=moved)
        mask = self.mask_of(photo.path)
        return None if mask is None else replace(photo, mask_path=mask.path, mask_is_inverted=mask.is_inverted)

    def mask_of(self, photo: Path) -> Mask | None:
        return next((Mask(path, form == _INVERTED_NAME) for path, form in self._candidates(photo)), None)

    def _moved_mask(self, stated: Path) -> Path | None:
        """Finds a mask that the capture names, in another format or in a downscaled copy of its folder."""
        family = split_downscale(folded(stated.parent.name))[0]
        for folder in self._subfolders_of(stated.parent.parent):
            if split_downscale(folded(folder.name))[0] != family:
                continue
            if path := self._images_in(folder).get(folded(stated.stem)):
                return path
        return None

    def _candidates(self, photo: Path) -> Iterator[tuple[Path, str]]:
        """Yields the photo's possible masks with the forms of their names, the likeliest first."""
        if photo.parent not in self._places:
            self._places[photo.parent] = list(self._mask_folders(photo.parent))
        mask_folders = self._places[photo.parent]

        for folder in mask_folders:
            yield from self._named(folder, photo, (*_PLAIN_NAMES, *_MARKED_NAMES))
        yield from self._named(photo.parent, photo, _MARKED_NAMES)
        # Beside its photo, a file of a plain name is as likely to be a converted copy.
        yield from (pair for pair in self._named(photo.parent, photo, _PLAIN_NAMES) if looks_like_mask(pair[0]))
        for folder in (*mask_folders, photo.parent, self._root):
            yield from (pair for pair in self._named(folder, photo, _SHARED_NAMES) if looks_like_mask(pair[0]))

    def _named(self, folder: Path, photo: Path, forms: tuple[str, ...]) -> Iterator[tuple[Path, str]]:
        images = self._images_in(folder)
        stem = photo_stem(photo_stem(photo.name))  # A converter may have made a.jpg.png of a.jpg.
        if stem == folded(photo.name) and photo.suffix[1:2].isalpha():  # A video has a suffix of its own.
            stem = folded(photo.stem)
        # The mask may be named after the photo as it was before a conversion.
        names = [folded(photo.name), *(stem + suffix for suffix in IMAGE_SUFFIXES)]
        for form in forms:
            for name in names if "{name}" in form else names[:1]:
                if path := images.get(form.format(name=name, stem=stem)):
                    yield path, form

    def _mask_folders(self, photos: Path) -> Iterator[Path]:
        """Yields the folders that may hold the masks of a folder of photos, the likeliest first.

        A folder of masks lies in the photos' folder or in one above it. It may repeat the photos' subfolders.
        """
        above = [photos, *photos.parents]
        is_inside = self._root in above
        bases = above[: above.index(self._root) + 1] if is_inside else [photos, photos.parent, self._root]
        for base in bases:
            way = photos.relative_to(base).parts if photos.is_relative_to(base) else (photos.name,)
            # A folder such as val_masks is for the photos in val, and comes before one that is for all.
            owners = (*(split_downscale(folded(part))[0] for part in way[:1]), None, "image", "images")
            matches = {
                folder: _MASK_FOLDER.fullmatch(split_downscale(folded(folder.name))[0])
                for folder in self._subfolders_of(base)
                if folder not in above
            }
            folders = [path for owner in owners for path, match in matches.items() if match and match["owner"] == owner]
            yield from (folder.joinpath(*way[start:]) for start in range(len(way) + 1) for folder in folders)

    def _subfolders_of(self, folder: Path) -> list[Path]:
        """The least downscaled come first."""
        if folder not in self._subfolders:
            subfolders = sorted(path for path in folder.glob("*") if path.is_dir())
            self._subfolders[folder] = sorted(subfolders, key=lambda path: split_downscale(path.name)[1])
        return self._subfolders[folder]

    def _images_in(self, folder: Path) -> dict[str, Path]:
        """Returns the images that the capture does not name, by their folded stems. PNG is preferred."""
        if folder not in self._images:
            files = [file for file in files_below(folder, depth=0) if file not in self._taken]
            self._images[folder] = {
                folded(file.stem): file
                for suffix in reversed(IMAGE_SUFFIXES)
                for file in files
                if file.suffix.lower() == suffix
            }
        return self._images[folder]


def _without_contested(capture: Capture, found: dict[Path, Photo]) -> dict[Path, Photo]:
    """Drops each mask that is named after photos in several folders, such as train/r_0.png and test/r_0.png."""
    stated = {photo.path for photo in capture.photos if photo.mask_path is not None}
    folders: dict[Path | None, set[Path]] = defaultdict(set)
    for path, photo in found.items():
        if path not in stated and photo.mask_path is not None and folded(photo.mask_path.stem) not in _SHARED_NAMES:
            folders[photo.mask_path].add(path.parent)
    return {path: photo for path, photo in found.items() if len(folders.get(photo.mask_path, ())) <= 1}


def _unused_masks(root: Path, photos: tuple[Photo, ...]) -> list[Path]:
    """Returns the files that look like masks by their paths, but for those in use and their downscaled copies."""

    def identity(path: Path) -> tuple[str, ...]:
        return *(split_downscale(part)[0] for part in path.parent.parts), path.name

    used = {identity(path) for photo in photos for path in (photo.path, photo.mask_path) if path is not None}
    stated = {path.resolve() for photo in photos if (path := photo.mask_path) and ".." in path.parts}
    return [
        file
        for file in files_below(root)
        if file.suffix.lower() in IMAGE_SUFFIXES
        and may_be_mask(file.relative_to(root))
        and identity(file) not in used
        and not (stated and file.resolve() in stated)
    ]


def _note_on_unused(capture: Capture, photos: tuple[Photo, ...], unused: list[Path]) -> str:
    """Raises InputError instead for a COLMAP capture none of whose masks fits, as it has no other way to name them."""
    folder = capture.root / "masks"
    photo = photos[0].path
    way = photo.relative_to(capture.root).parts if photo.is_relative_to(capture.root) else (photo.name,)
    example = "/".join(way[1:] if len(way) > 1 and way[0].startswith("images") else way) + ".png"
    has_none = all(photo.mask_path is None for photo in photos)
    if capture.layout == "colmap" and has_none and any(folder in file.parents for file in unused):
        raise InputError(
            f"No file in {folder} is named after a photo. "
            f"Name each mask like {example}, or rename the folder to train without masks."
        )
    return (
        f"{len(unused)} files that may be masks are not used: {some_of(unused)}. "
        f"A photo takes one mask, named like {folder / example}."
    )
