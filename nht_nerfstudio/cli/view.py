"""`nht view`. Nothing heavy is imported until it runs."""

import os
import signal
from pathlib import Path

from nht_nerfstudio.cli.arguments import Source
from nht_nerfstudio.console import warn
from nht_nerfstudio.errors import InputError


def view(
    source: Source,
    /,
    host: str = "127.0.0.1",
    port: int = 7007,
    output_dir: Path | None = None,
    weights: Path | None = None,
) -> None:
    """Show a scene in the browser, with tools to clean, measure and present it. It needs no photos.

    Args:
        source: The scene to show: a .nht file, or any other source of `nht export`.
        host: The address to listen on. Whoever knows the address that is printed can edit and save the scene.
        port: The port to listen on. If it is taken, the next free one is used.
        output_dir: The folder to save into. The default is the source's own.
        weights: The weights of the search's text encoder, as for `nht query`. By default they come from the hub.
    """
    from nht_nerfstudio.editor.server import listen, serve
    from nht_nerfstudio.editor.session import Session
    from nht_nerfstudio.formats.sources import load

    source = source.expanduser()
    scene = load(source)
    folder = output_dir.expanduser() if output_dir else source if source.is_dir() else source.parent
    if folder.name == "nerfstudio_models" and not output_dir:  # nerfstudio takes every file there for a checkpoint.
        folder = folder.parent
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--output-dir {folder} is a file. Give a folder.")
    if folder.exists() and not os.access(folder, os.W_OK):
        warn(f"{folder} cannot be written, so no edit can be saved. Give another folder with --output-dir.")
    server = listen(Session(scene, source, folder.resolve(), weights), host, port)
    _stop_once_on_signals()
    serve(server)


def _stop_once_on_signals() -> None:
    """A closed terminal or a `kill` ends the editor as Ctrl-C does. No second signal may cut short saving the edits."""
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]

    def stop(*_: object) -> None:
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in numbers:
        if signal.getsignal(number) != signal.SIG_IGN:  # nohup has asked for that.
            signal.signal(number, stop)
