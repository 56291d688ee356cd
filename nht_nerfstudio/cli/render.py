"""`nht render`. Nothing heavy is imported until it runs."""

from pathlib import Path

from nht_nerfstudio.cli.arguments import Colour, Source, check_background
from nht_nerfstudio.console import progress, say
from nht_nerfstudio.errors import InputError

_MAX_SECONDS = 3600
_FRAME_RATE = 24
_SIZE = (960, 540)


def render(
    source: Source,
    /,
    output: Path = Path("render.mp4"),
    camera_path: Path | None = None,
    seconds: float | None = None,
    size: tuple[int, int] | None = None,
    background: Colour = None,
) -> None:
    """Draw a video of a scene. It needs neither the photos nor the run.

    Args:
        source: The scene to draw: a .nht file, or any other source of `nht export`.
        output: The .mp4 file to write, or a folder for PNG pictures.
        camera_path: A JSON file from the Render tab of ns-viewer. Without one, the camera orbits an object, and
            follows the filmed path through any other scene.
        seconds: The video's length, at 24 frames a second. The default is 5 for an orbit, and up to 30 for a long path.
        size: The width and height of the frames, in pixels. The default is 960 540.
        background: The colour to show where the scene is empty, as red, green and blue from 0 to 1.
    """
    check_background(background)
    if camera_path is not None and (seconds is not None or size is not None):
        raise InputError("--seconds and --size are for the default path. A camera path has its own, so leave them out.")
    from nht_nerfstudio.cli.camera_path import CameraPath, draw_frames, read_camera_path
    from nht_nerfstudio.exports.video import check_destination, write_frames
    from nht_nerfstudio.formats.sources import load
    from nht_nerfstudio.novel_views.default_path import default_path

    width, height = _SIZE if size is None else size
    _check_length_and_size(seconds, width, height)
    check_destination(output)
    scene = load(source)
    if camera_path is None:
        viewpoints = default_path(scene, seconds, _FRAME_RATE, width, height)
        path = CameraPath(viewpoints, seconds=len(viewpoints) / _FRAME_RATE)
    else:
        path = read_camera_path(camera_path)

    frame_count = len(path.viewpoints)
    frames = progress(draw_frames(scene, path, background), frame_count, "Drawing")
    write_frames(output, frames, rate=frame_count / path.seconds)
    say(f"Wrote {frame_count} frames to {output}.")


def _check_length_and_size(seconds: float | None, width: int, height: int) -> None:
    from nht_nerfstudio.render.native import MAX_IMAGE_SIDE

    if seconds is not None and not 0 < seconds <= _MAX_SECONDS:
        raise InputError(f"--seconds is {seconds}. It must be more than 0, and at most {_MAX_SECONDS}.")
    if not 0 < min(width, height) <= max(width, height) <= MAX_IMAGE_SIDE:
        raise InputError(f"--size is {width} {height}. Each must be from 1 to {MAX_IMAGE_SIDE}.")
