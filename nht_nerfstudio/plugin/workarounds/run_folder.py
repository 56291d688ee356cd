"""The run's folder: one run at a time has it, and its disk may fill while TensorBoard writes."""

import atexit
import errno
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from nerfstudio.utils import writer

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.locks import writing_alone

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_claims = ExitStack()
atexit.register(_claims.close)


def claim(folder: Path) -> None:
    """Refuses a folder that another run is using. This process then has it until `training_in` ends.

    Upstream: configs/experiment_config.py names the folder after the second in which the run began, or --timestamp.
    """
    folder.mkdir(parents=True, exist_ok=True)
    try:
        _claims.enter_context(writing_alone(folder, wait=False))
    except InputError as error:
        raise InputError(f"{error} A run gets another with --timestamp or --experiment-name.") from None


@contextmanager
def training_in(folder: Path) -> Iterator[None]:
    """Reports a full disk in one line.

    Upstream: utils/writer.py, `TensorboardWriter`, lets the error out twice: from its thread, and at the next write.
    """
    stock_hook = threading.excepthook

    def hook(failure: threading.ExceptHookArgs) -> None:
        if not (_lacks_room(failure.exc_value) and type(failure.thread).__module__.startswith("tensorboard")):
            stock_hook(failure)

    threading.excepthook = hook
    try:
        try:
            yield
        finally:
            _flush_tensorboard()
    except OSError as error:
        if not _lacks_room(error):
            raise
        raise InputError(
            f"{folder} cannot be written: {error.strerror}. Make room, or give another --output-dir."
        ) from None
    finally:
        threading.excepthook = stock_hook
        _claims.close()


def _flush_tensorboard() -> None:
    """Its thread has then met any error, while the hook is still in place."""
    for events in writer.EVENT_WRITERS:
        if isinstance(events, writer.TensorboardWriter):
            with suppress(OSError):
                events.tb_writer.flush()


def _lacks_room(error: BaseException | None) -> bool:
    return isinstance(error, OSError) and error.errno in _NO_ROOM
