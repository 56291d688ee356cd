"""`nht render`."""

import json
from pathlib import Path

import av
import numpy as np
import pytest
from nerfstudio.cameras.camera_paths import get_path_from_json
from PIL import Image

from tests.samples import sample


def write_path(**changes):
    poses = [[*pose.flatten().tolist(), 0, 0, 0, 1] for _, pose in sample().viewpoints[:2]]
    cameras = [{"camera_to_world": pose, "fov": 50} for pose in poses]
    fields = {"render_width": 32, "render_height": 16, "seconds": 1, "camera_path": cameras, **changes}
    Path("path.json").write_text(json.dumps(fields))
    return fields


def test_an_orbit_as_a_video(nht):
    nht("render a.nht --seconds 0.5 --size 49 35")
    with av.open("render.mp4") as video:
        frames = np.stack([frame.to_ndarray(format="rgb24") for frame in video.decode(video=0)]).astype(float)
        assert video.streams.video[0].average_rate == 24
    assert frames.shape == (12, 36, 50, 3)
    assert frames.std((1, 2, 3)).min() > 20
    assert np.abs(frames[0] - frames[6]).mean() > 10


@pytest.mark.parametrize("kind", ["perspective", "fisheye", "equirectangular", "omnidirectional"])
def test_a_camera_path_as_pictures(nht, kind):
    camera = get_path_from_json(write_path(camera_type=kind))[1]
    nht("render a.nht --camera-path path.json --output frames")
    picture = np.array(Image.open("frames/00001.png"))
    assert len(picture) == (32 if kind == "omnidirectional" else 16)
    assert np.abs(picture[:16] - 255 * sample().render(camera)["rgb"].numpy()).max() < 2


def test_a_camera_paths_crop(nht):
    write_path(crop={"crop_center": [0, 0, 50], "crop_scale": [1, 1, 1], "crop_bg_color": {"r": 0, "g": 255, "b": 51}})
    nht("render a.nht --camera-path path.json --output frames")
    assert (np.array(Image.open("frames/00000.png")) == (0, 255, 51)).all()


@pytest.mark.parametrize(
    ("flags", "changes", "message"),
    [
        ("--camera-path a.nht", {}, r"a\.nht is not"),
        ("--camera-path path.json", {"camera_path": []}, "not a camera path"),
        ("--camera-path path.json", {"camera_path": [{"fov": 3}]}, "has no 'camera_to_world'"),
        ("--camera-path path.json", {"seconds": 0}, "2 frames in 0.0 seconds"),
        ("--camera-path path.json", {"render_width": 10**6}, "1000000x16 pixels"),
        ("--camera-path path.json --seconds 2", {}, "are for the default path"),
        ("--output a.nht", {}, "--output cannot be"),
        ("--size 0 5", {}, "--size is 0 5"),
    ],
)
def test_mistakes(nht, flags, changes, message):
    write_path(**changes)
    with pytest.raises(SystemExit, match=message):
        nht(f"render a.nht {flags}")
    assert len(list(Path().iterdir())) == 2
