"""The frames that ns-viewer sends while the camera moves, and the sharp one that follows when it stops.

A websocket client stands in for the browser, so the time that a browser takes to show a frame is not counted.
"""

import io
import math
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
from PIL import Image
from scipy.spatial.transform import Rotation
from websockets.sync.client import ClientConnection, connect

from benchmarks.harness.results import Row
from benchmarks.harness.running import next_turn, report
from benchmarks.harness.subjects import subject
from benchmarks.harness.timing import command_line

_MOVES_PER_SECOND = 50
_SECONDS_TO_START = 90
_SECONDS_TO_SETTLE = 3
_SWAY = 0.1
"""The camera sways by this share of its distance from what it looks at."""

Message = dict[str, Any]


class _Frame(NamedTuple):
    time: float
    size: str


@subject
def viewer(config: Path, /, seconds: float = 6.0) -> None:
    """The frame rate and picture size of ns-viewer."""
    next_turn()
    with _connected(["ns-viewer", "--load-config", str(config), "--viewer.websocket-port"]) as client:
        report("viewer", [{"viewer": "ns-viewer"} | _measure(client, seconds)])


def _measure(client: ClientConnection, seconds: float) -> Row:
    # The server answers the first camera with the one that it wants to start at.
    camera = {"position": (3.0, 3.0, 3.0), "look_at": (0.0, 0.0, 0.0), "up_direction": (0.0, 0.0, 1.0)}
    client.send(_camera_message(**camera))
    for message in _messages(client, _SECONDS_TO_SETTLE):
        match message["type"]:
            case "SetCameraPositionMessage":
                camera["position"] = message["position"]
            case "SetCameraLookAtMessage":
                camera["look_at"] = message["look_at"]
            case "SetCameraUpDirectionMessage":
                camera["up_direction"] = message["position"]

    _move(client, camera, _SECONDS_TO_SETTLE)  # The viewer adapts its resolution meanwhile.
    moving = _move(client, camera, seconds)
    stopped = time.monotonic()
    sharp = _frames(client, _SECONDS_TO_SETTLE)[-1]
    return {
        "frames a second": len(moving) / seconds,
        "moving size": moving[-1].size,
        "sharp size": sharp.size,
        "seconds until sharp": sharp.time - stopped,
    }


def _move(client: ClientConnection, camera: Message, seconds: float) -> list[_Frame]:
    sideways = np.cross(np.subtract(camera["look_at"], camera["position"]), camera["up_direction"])
    frames = []
    end = time.monotonic() + seconds
    while (now := time.monotonic()) < end:
        position = camera["position"] + _SWAY * math.sin(now) * sideways
        client.send(_camera_message(**camera | {"position": position.tolist()}))
        frames += _frames(client, 1 / _MOVES_PER_SECOND)
    return frames


def _camera_message(position: Any, look_at: Any, up_direction: Any) -> bytes:
    forward = np.subtract(look_at, position)
    right = np.cross(forward, up_direction)
    axes = np.column_stack([right, np.cross(forward, right), forward])
    wxyz = np.roll(Rotation.from_matrix(axes / np.linalg.norm(axes, axis=0)).as_quat(), 1).tolist()
    fields = {"wxyz": wxyz, "position": position, "look_at": look_at, "up_direction": up_direction}
    return msgspec.msgpack.encode({"type": "ViewerCameraMessage", "fov": 0.9, "aspect": 1.5, **fields})


def _frames(client: ClientConnection, seconds: float) -> list[_Frame]:
    return [
        _Frame(time.monotonic(), "{}×{}".format(*Image.open(io.BytesIO(message["rgb_bytes"])).size))
        for message in _messages(client, seconds)
        if message["type"] == "BackgroundImageMessage"
    ]


def _messages(client: ClientConnection, seconds: float) -> Iterator[Message]:
    end = time.monotonic() + seconds
    with suppress(TimeoutError):
        while (left := end - time.monotonic()) > 0:
            yield from msgspec.msgpack.decode(client.recv(left, decode=False))


@contextmanager
def _connected(line: list[str]) -> Iterator[ClientConnection]:
    """Starts a viewer, whose command `line` ends with the flag for its port."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with subprocess.Popen(command_line(*line, port), stdout=subprocess.DEVNULL) as process:
        try:
            with _first_connection(port) as client:
                yield client
        finally:
            process.kill()


def _first_connection(port: int) -> ClientConnection:
    for _ in range(_SECONDS_TO_START):
        time.sleep(1)
        with suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", port)):
            time.sleep(_SECONDS_TO_SETTLE)  # The server listens before its scene is ready.
            return connect(f"ws://127.0.0.1:{port}", max_size=None, proxy=None)
    raise SystemExit("The viewer did not start.")
