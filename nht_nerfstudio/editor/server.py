"""The server of `nht view`. It answers only its own page, whose address has a secret token."""

import errno
import ipaddress
import json
import secrets
import socket
import socketserver
import threading
import traceback
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import urlsplit

from nht_nerfstudio.console import last_status, say, warn
from nht_nerfstudio.editor.session import Session
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.formats.entries import RecordError
from nht_nerfstudio.web.page import poster_of, viewer_html

_MAX_COMMAND_BYTES = 1 << 20
_PORTS_TRIED = 100
_POLICY = "default-src 'unsafe-inline' blob: data:; connect-src 'self' data:; frame-ancestors 'none'"
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": _POLICY,
}


class EditorServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, session: Session, host: str, port: int) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)
        self.session = session
        self.host = host
        self.token = secrets.token_urlsafe(16)
        self.turn = threading.Lock()
        """Whoever uses the session holds this."""

    @property
    def url(self) -> str:
        host = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"http://{f'[{host}]' if ':' in host else host}:{self.server_address[1]}/{self.token}/"

    def is_called(self, host_header: str) -> bool:
        """Another site could point its own name at this machine, so only numbers and this machine's names will do."""
        try:
            name = urlsplit(f"//{host_header}").hostname or ""
            if name in ("localhost", self.host.lower()):
                return True
            if ipaddress.ip_address(self.socket.getsockname()[0]).is_loopback:
                return ipaddress.ip_address(name).is_loopback
            return name == socket.gethostname().lower() or bool(ipaddress.ip_address(name))
        except ValueError:
            return False


def listen(session: Session, host: str, port: int) -> EditorServer:
    """Takes the first free port from `port` on."""
    if not 0 < port < 65536:
        raise InputError(f"--port is {port}. It must be from 1 to 65535.")
    for tried in range(port, min(port + _PORTS_TRIED, 65536)):
        try:
            return EditorServer(session, host, tried)
        except (OSError, UnicodeError, TypeError) as error:
            if getattr(error, "errno", None) not in (errno.EADDRINUSE, errno.EACCES):
                raise InputError(
                    f"--host {host} is not an address of this machine. Leave it out for 127.0.0.1."
                ) from None
    raise InputError(f"No port from {port} to {tried} is free. Give another --port.")


def serve(server: EditorServer) -> None:
    """Serves until Ctrl-C, and then keeps any edits that were not saved."""
    say(f"Showing {server.session.name} at {server.url}\nPress Ctrl-C to quit.")
    with server, suppress(KeyboardInterrupt):
        server.serve_forever()
    server.session.rescue()


class _Handler(BaseHTTPRequestHandler):
    server: EditorServer

    def do_GET(self) -> None:
        try:
            self._answer()
        except Exception as error:  # The page must hear of it, and the edits so far must stay.
            warn(traceback.format_exc())
            self._send_json(HTTPStatus.INTERNAL_SERVER_ERROR, {"message": f"The scene cannot be shown: {error}"})

    def _answer(self) -> None:
        session = self.server.session
        match self._route():
            case "":
                with self.server.turn:
                    page = viewer_html(session.name, poster_of(session.scene), with_editor=True)
                self._send(HTTPStatus.OK, page + "</body></html>", "text/html")
            case "scene":
                with self.server.turn:
                    parts = session.parts()
                self._send_json(HTTPStatus.OK, parts)
            case "progress":
                self._send_json(HTTPStatus.OK, {"message": last_status()})
            case _:
                self._refuse()

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        if self._route() != "do" or not (length.isdecimal() and len(length) < 10 and int(length) <= _MAX_COMMAND_BYTES):
            self._refuse()
            return
        try:
            command = json.loads(self.rfile.read(int(length)))
            with self.server.turn:
                status, answer = HTTPStatus.OK, self.server.session.do(command)
        except FileExistsError as error:
            status, answer = HTTPStatus.CONFLICT, {"message": str(error)}
        except InputError as error:
            status, answer = HTTPStatus.UNPROCESSABLE_ENTITY, {"message": str(error)}
        except (RecordError, json.JSONDecodeError, UnicodeDecodeError) as error:
            status, answer = HTTPStatus.BAD_REQUEST, {"message": f"The edit was refused: {error}."}
        except Exception as error:  # The page must hear of it, and the edits so far must stay.
            warn(traceback.format_exc())
            status, answer = HTTPStatus.INTERNAL_SERVER_ERROR, {"message": f"That failed, and changed nothing: {error}"}
        self._send_json(status, answer)

    def log_message(self, *_: Any, **__: Any) -> None:
        """Each line would hold the token."""

    def _route(self) -> str | None:
        """Returns what follows the token in the path, or None for a request that is not from our page."""
        host = self.headers.get("Host", "")
        if not self.server.is_called(host) or self.headers.get("Origin", f"http://{host}") != f"http://{host}":
            return None
        token, slash, route = self.path.partition("?")[0].removeprefix("/").partition("/")
        return route if slash and secrets.compare_digest(token.encode(), self.server.token.encode()) else None

    def _refuse(self) -> None:
        self._send(HTTPStatus.FORBIDDEN, "Open the whole address that `nht view` printed.", "text/plain")

    def _send_json(self, status: HTTPStatus, contents: dict[str, Any]) -> None:
        self._send(status, json.dumps(contents), "application/json")

    def _send(self, status: HTTPStatus, text: str, media_type: str) -> None:
        body = text.encode(errors="replace")
        with suppress(ConnectionError):  # The tab may have been closed meanwhile.
            self.send_response(status)
            for name, value in {**_HEADERS, "Content-Type": f"{media_type}; charset=utf-8"}.items():
                self.send_header(name, value)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)
