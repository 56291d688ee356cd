"""A run's folder that another run has, or whose disk is full."""

import errno
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from tensorboard.summary.writer.record_writer import RecordWriter

from nht_nerfstudio.locks import writing_alone
from tests.runs import train


def test_a_second_run_in_one_folder_is_refused_before_it_writes(capture, tmp_path):
    folder = train(capture, tmp_path, steps=2).parent
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    assert not any(path.suffix == ".lock" for path in before)
    # A thread stands in for the first run's process.
    with ThreadPoolExecutor(1) as first_run:
        first_run.submit((claim := writing_alone(folder)).__enter__).result()
        with pytest.raises(SystemExit, match=r"Another process is writing.*--timestamp"):
            train(capture, tmp_path, steps=3)
        first_run.submit(claim.__exit__, None, None, None).result()
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == before


def test_a_disk_that_fills_under_tensorboard_ends_in_one_line(capture, tmp_path, monkeypatch):
    writes = iter(range(5))

    def stand_in_for_a_full_disk(self, data):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    tracebacks = []
    monkeypatch.setattr(threading, "excepthook", tracebacks.append)
    monkeypatch.setattr(RecordWriter, "write", stand_in_for_a_full_disk)
    monkeypatch.setattr("nerfstudio.utils.writer.EVENT_WRITERS", [])
    with pytest.raises(SystemExit, match="No space left on device"):
        train(capture, tmp_path, "--vis", "tensorboard", "--logging.steps-per-log", "1", steps=30)
    assert not tracebacks
