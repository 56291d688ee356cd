"""Who the editor's server answers, and the command that starts it."""

import json
import re
import signal
import socket
import subprocess
import time
from urllib.parse import urlsplit

import pytest

from nht_nerfstudio import export, load
from tests.editor.serving import answer_to, served
from tests.editor.stage import STAGE
from tests.runs import command

RED = json.dumps({"do": "background", "colour": [1, 0, 0]})


def ask(url, route="do", body=RED, **headers):
    return answer_to(url + route, body, headers)


@pytest.fixture
def server(tmp_path):
    with served(tmp_path) as running:
        yield running


def test_only_its_own_page_is_answered(server):
    root = server.url.removesuffix(f"{server.token}/")
    strangers = [
        (root, {}),
        (f"{root}{server.token[:-1]}/", {}),
        (server.url, {"Host": "other.example"}),
        (server.url, {"Host": "192.0.2.1"}),
        (server.url, {"Origin": "http://other.example"}),
        (server.url, {"Origin": "http://127.0.0.1:1"}),
        (server.url, {"Origin": "null"}),
    ]
    for url, headers in strangers:
        assert ask(url, **headers)[0] == ask(url, "scene", None, **headers)[0] == 403, (url, headers)
    assert server.session.scene.background == (0, 0, 0)
    # A forwarded port has another number.
    assert ask(server.url, Host="localhost:9", Origin="http://localhost:9")[0] == 200
    assert server.session.scene.background == (1, 0, 0)


@pytest.mark.parametrize(
    "body",
    [
        "not json",
        "[]",
        '{"do": "explode"}',
        '{"do": "level", "places": [[NaN, 0, 0], [1, 0, 0], [0, 1, 0]]}',
        '{"do": "present", "labels": [{"position": [0, 0, 0], "text": 7}]}',
        '{"do": "present", "opening": {"pose": [-1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0], "distance": 1, "focal": 1}}',
        '{"do": "box", "mode": "new", "pose": [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0], "halfSides": [1, 1, 1]}',
    ],
)
def test_a_malformed_command_changes_nothing(server, body):
    assert ask(server.url, body=body)[0] == 400
    assert not json.loads(ask(server.url, body='{"do": "report"}')[1])["canUndo"]


def test_the_command_takes_the_next_port_and_keeps_unsaved_edits(tmp_path):
    export(STAGE, tmp_path / "ball.nht")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        line = command("nht", "view", tmp_path / "ball.nht", "--port", port, "--output-dir", tmp_path / "new")
        with subprocess.Popen(line, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
            try:
                url = re.search(r"http://127.0.0.1:\S+", next(text for text in process.stdout if "Showing" in text))[0]
                assert urlsplit(url).port > port and ask(url)[0] == 200
                for _ in range(5):  # A closed terminal sends more than one signal.
                    process.send_signal(signal.SIGTERM)
                    time.sleep(0.002)
                assert "ball-unsaved.nht" in process.communicate(timeout=30)[0] and process.returncode == 0
            finally:
                process.kill()
    assert load(tmp_path / "new" / "ball-unsaved.nht").background == (1, 0, 0)


@pytest.mark.parametrize(
    ("flags", "message"), [("--port 70000", "--port is 70000"), ("--output-dir a.nht", "is a file")]
)
def test_flags_that_cannot_be(nht, flags, message):
    with pytest.raises(SystemExit, match=message):
        nht(f"view a.nht {flags}")
