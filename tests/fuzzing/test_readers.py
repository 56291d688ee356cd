"""A damaged file is read or refused with an InputError. It never gives a traceback, and takes little time and memory.

FUZZ_CASES=2000 pytest tests/fuzzing runs longer. The damaged file of a failure is left in the test's folder.
"""

import resource
import signal
from contextlib import contextmanager, suppress
from random import Random

import psutil
import pytest

from nht_nerfstudio.errors import InputError
from tests.fuzzing.damage import CASES, damaged
from tests.fuzzing.readers import READERS

ONCE_FAILED = {
    "heic": [559],
    "polycam": [269, 329],
    "polycam_mesh": [174, 184],
    "record3d_packed": [441],
    "sensed_depths": [234],
}
MORE_BYTES = 3 << 30
SECONDS = 20


@contextmanager
def capped():
    limits = resource.getrlimit(resource.RLIMIT_DATA)
    resource.setrlimit(resource.RLIMIT_DATA, (psutil.Process().memory_info().data + MORE_BYTES, limits[1]))
    handler = signal.signal(signal.SIGALRM, lambda *_: pytest.fail(f"Reading took over {SECONDS} s."))
    signal.alarm(SECONDS)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, handler)
        resource.setrlimit(resource.RLIMIT_DATA, limits)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", READERS)
def test_a_damaged_file_is_read_or_refused(tmp_path, name):
    files, read = READERS[name](tmp_path)
    read()
    for case in (*range(CASES), *ONCE_FAILED.get(name, ())):
        file = files[case % len(files)]
        sound = file.read_bytes()
        file.write_bytes(damaged(sound, Random(case)))
        with capped(), suppress(InputError):
            read()
        file.write_bytes(sound)
