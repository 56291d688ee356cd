"""An editor that is served from this process."""

import threading
from contextlib import contextmanager

from nht_nerfstudio.editor.server import listen
from nht_nerfstudio.editor.session import Session
from tests.editor.stage import STAGE
from tests.runs import free_port


@contextmanager
def served(folder):
    with listen(Session(STAGE, folder / "ball.nht", folder), "127.0.0.1", free_port()) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()
