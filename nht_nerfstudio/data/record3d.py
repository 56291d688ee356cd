"""Record3D's two exports: "EXR + JPG sequence", and an .r3d file once it is unpacked.

Its metadata has a pose for each frame: a quaternion (x, y, z, w) and a position, camera-to-world with OpenGL's axes.
Frame n is the photo n.jpg, so a photo that is deleted does not shift the poses of those that follow.
"""

from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from nht_nerfstudio.data.camera_models import make_intrinsics
from nht_nerfstudio.data.capture import Capture, Photo
from nht_nerfstudio.data.depth_points import with_depth_maps
from nht_nerfstudio.data.files import read_text
from nht_nerfstudio.data.json_fields import Fields, as_number, load_object
from nht_nerfstudio.data.photo_search import find_photos
from nht_nerfstudio.data.poses import checked_pose
from nht_nerfstudio.errors import InputError

_METADATA_NAMES = ("metadata.json", "metadata")
_REMEDY = "Export the recording from Record3D again."
# A LiDAR's depth maps have this shape, where the metadata states none.
_LIDAR_HEIGHT, _LIDAR_WIDTH = 256, 192


def is_record3d_metadata(file: Path) -> bool:
    if file.name not in _METADATA_NAMES or not file.is_file():
        return False
    text = read_text(file)
    if '"frames"' in text:
        return False
    # Other programs write files of this name too, so it takes two signs. A failed export may leave the file empty.
    has_intrinsics = '"K"' in text or '"perFrameIntrinsicCoeffs"' in text
    has_photos = (file.parent / "rgb").is_dir() or (file.parent / "rgbd").is_dir()
    return sum([has_intrinsics or not text.strip(), '"poses"' in text, has_photos]) >= 2


def read_record3d(path: Path) -> Capture | None:
    """Reads the metadata file, or the folder that holds it."""
    candidates = [path / name for name in _METADATA_NAMES] if path.is_dir() else [path]
    file = next(filter(is_record3d_metadata, candidates), None)
    if file is None:
        return None
    root = file.parent
    home = "rgbd" if (root / "rgbd").is_dir() else "rgb"
    fields = load_object(file)
    poses = _table(file, fields, "poses", columns=7) if fields.get("poses") else np.empty((0, 7))
    if len(poses) == 0 or (len(poses) > 1 and (poses == poses[0]).all()):
        raise InputError(
            f"{file} has no camera motion, as in a recording with the front camera. "
            f"Record with the LiDAR, or give --data {root / home} to have the poses found."
        )
    width, height = (as_number(str(file), key, fields.get(key)) for key in "wh")
    pinholes = _pinholes(file, fields, len(poses))

    found = find_photos(file, root, [f"{frame}.jpg" for frame in range(len(poses))], homes=(home,))
    photos = []
    for name, photo in found.paths.items():
        frame = int(name.removesuffix(".jpg"))
        where = f"{file}, frame {frame}"
        values = dict(zip(("fx", "fy", "cx", "cy"), pinholes[frame].tolist(), strict=True))
        photos.append(
            Photo(photo, make_intrinsics(where, "PINHOLE", width, height, values), _pose(where, poses[frame]))
        )
    photos.sort(key=lambda photo: photo.path.as_posix())
    capture = Capture("record3d", tuple(photos), notes=found.notes, root=root, source=file)

    if any(root.glob("rgbd/*.depth")):
        return with_depth_maps(capture, root / "rgbd", partial(_read_packed_depth, root / "rgbd", fields))
    if any(root.glob("depth/*.exr")):
        return with_depth_maps(capture, root / "depth", partial(_read_exr_depth, root / "depth"))
    return capture


def _table(file: Path, fields: Fields, key: str, columns: int) -> np.ndarray:
    try:
        table = np.array(fields.get(key), dtype=np.float64, ndmin=2)
    except (TypeError, ValueError, OverflowError):
        table = np.empty(0)
    if table.shape[1:] != (columns,):
        raise InputError(f'{file}: "{key}" is missing, or is not in rows of {columns} numbers. {_REMEDY}')
    return table


def _pinholes(file: Path, fields: Fields, frames: int) -> np.ndarray:
    """Returns [frames, 4] fx, fy, cx and cy. They change with the focus, but older versions record only the first."""
    if not fields.get("perFrameIntrinsicCoeffs"):
        matrix = _table(file, fields, "K", columns=9)[0].reshape(3, 3).T  # K is stored by columns.
        return np.tile([matrix[0, 0], matrix[1, 1], matrix[0, 2], matrix[1, 2]], (frames, 1))
    pinholes = _table(file, fields, "perFrameIntrinsicCoeffs", columns=4)
    if len(pinholes) != frames:
        raise InputError(f"{file} has intrinsics for {len(pinholes)} frames, and poses for {frames}. {_REMEDY}")
    return pinholes


def _pose(where: str, row: np.ndarray) -> np.ndarray:
    quaternion, position = row[:4], row[4:]
    if not abs(np.linalg.norm(quaternion) - 1) < 0.01:
        raise InputError(f"{where}: the pose does not start with a quaternion of unit length. {_REMEDY}")
    return checked_pose(where, np.column_stack([Rotation.from_quat(quaternion).as_matrix(), position]))


def _read_packed_depth(folder: Path, fields: Fields, photo: Photo) -> np.ndarray:
    """An .r3d file keeps float32 depths and uint8 confidences, both compressed with LZFSE. Confidence 0 is low."""
    import imagecodecs

    shape = int(fields.get("dh") or _LIDAR_HEIGHT), int(fields.get("dw") or _LIDAR_WIDTH)

    def unpack(file: Path, dtype: str) -> np.ndarray:
        size = shape[0] * shape[1] * np.dtype(dtype).itemsize
        return np.frombuffer(imagecodecs.lzfse_decode(file.read_bytes(), out=size), dtype).reshape(shape)

    depth = unpack(folder / f"{photo.path.stem}.depth", "<f4")
    confidence_file = folder / f"{photo.path.stem}.conf"
    return np.where(unpack(confidence_file, "u1") > 0, depth, 0) if confidence_file.is_file() else depth


def _read_exr_depth(folder: Path, photo: Photo) -> np.ndarray:
    """The depth is in the red channel, or in the only one."""
    import OpenEXR

    path = (folder / f"{photo.path.stem}.exr").resolve(strict=True)  # OpenEXR would print a line for each missing file.
    with OpenEXR.File(str(path), separate_channels=True) as file:
        channels = file.channels()
        return np.array(channels["R" if "R" in channels else min(channels)].pixels, dtype=np.float32)
