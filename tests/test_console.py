"""What the package prints, to a terminal and to a log."""

import sys
import time
from types import SimpleNamespace

import pytest

from nht_nerfstudio import console
from nht_nerfstudio.console import StatusLine, duration, progress, say, warn

CLEAR_LINE = "\x1b[K"


@pytest.fixture
def clock(monkeypatch):
    """Gives the console a clock that moves only when the test sets `now`."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def pretend_to_be_a_terminal(monkeypatch):
    """This is no fixture, because pytest gives the test another sys.stdout than its fixtures."""
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)


def test_text_is_never_read_as_markup(capsys):
    say("[bold]a[/red].png")
    warn("[link]")
    assert capsys.readouterr().out == "[bold]a[/red].png\nWarning: [link]\n"


@pytest.mark.parametrize(("rank", "expected"), [(0, "said\nshown\nWarning: warned\n"), (1, "Warning: warned\n")])
def test_other_ranks_print_only_warnings(capsys, monkeypatch, rank, expected):
    distributed = SimpleNamespace(is_available=lambda: True, is_initialized=lambda: True, get_rank=lambda: rank)
    monkeypatch.setitem(sys.modules, "torch.distributed", distributed)
    say("said")
    StatusLine().show("shown")
    warn("warned")
    assert capsys.readouterr().out == expected


def test_a_log_gets_a_status_line_every_ten_seconds(capsys, clock):
    status = StatusLine()
    for second in range(25):
        clock.now = second
        status.show(f"at {second}")
    status.clear()
    assert capsys.readouterr().out == "at 0\nat 10\nat 20\n"


def test_a_terminal_shows_the_status_in_place_and_a_message_wipes_it(capsys, monkeypatch):
    pretend_to_be_a_terminal(monkeypatch)
    status = StatusLine()
    status.show("one")
    status.show("two")
    say("done")
    assert capsys.readouterr().out == f"{CLEAR_LINE}one\r{CLEAR_LINE}two\r{CLEAR_LINE}done\n"


def test_progress_yields_every_item_and_estimates_the_rest(capsys, clock):
    items = []
    for item in progress("abc", 3, "Baking"):
        items.append(item)
        clock.now += 40
    assert items == ["a", "b", "c"]
    assert capsys.readouterr().out.splitlines() == [
        "Baking: 0 of 3",
        "Baking: 1 of 3 | 1 min 20 s left",
        "Baking: 2 of 3 | 0 min 40 s left",
    ]


def test_progress_clears_its_line_when_it_is_abandoned(capsys, monkeypatch):
    pretend_to_be_a_terminal(monkeypatch)
    items = progress(range(5), 5, "Baking")
    next(items)
    items.close()
    assert capsys.readouterr().out.endswith(f"\r{CLEAR_LINE}")


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0, "0 min 00 s"), (59.6, "1 min 00 s"), (187, "3 min 07 s"), (3599.6, "1 h 00 min"), (8100, "2 h 15 min")],
)
def test_durations(seconds, text):
    assert duration(seconds) == text


def test_a_silent_stage_shows_that_it_goes_on(capsys, monkeypatch):
    monkeypatch.setattr(console, "_MAX_SILENT_SECONDS", 0.05)
    printed = ""
    with console.never_silent("Finding poses"):
        for _ in progress(range(1), 9, "Solving"):
            for _ in range(1000):
                printed += capsys.readouterr().out
                if printed.count("Solving: 0 of 9 | ") >= 2:
                    break
                time.sleep(0.01)
    assert printed.count("Solving: 0 of 9 | ") >= 2
    assert printed.endswith("so far\n")
