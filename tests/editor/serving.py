"""An editor that is served from this process."""

import threading
from contextlib import contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

from nht_nerfstudio.editor.server import listen
from nht_nerfstudio.editor.session import Session
from tests.editor.stage import STAGE
from tests.runs import free_port


@contextmanager
def served(folder, scene=STAGE):
    with listen(Session(scene, folder / "ball.nht", folder), "127.0.0.1", free_port()) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def answer_to(url, body, headers):
    """Posts the body, or gets the address if there is none. Returns the status and the text."""
    address = urlsplit(url)
    connection = HTTPConnection(address.hostname, address.port, timeout=60)
    connection.request("GET" if body is None else "POST", address.path, body, headers)
    with connection.getresponse() as response:
        return response.status, response.read().decode()
