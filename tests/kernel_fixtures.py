"""The fixtures of the kernels' tests. They are apart from conftest.py, so that .ci/platforms needs few packages."""

import pytest
from hypothesis import HealthCheck, settings

from nht_nerfstudio.render import native
from tests import backends

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(params=native.simd_levels())
def level(request):
    """Runs a test on each SIMD level that this processor has."""
    with native.use_level(request.param):
        yield request.param


@pytest.fixture
def in_float32():
    """Has the CPU decode pictures exactly, even where bfloat16 is faster."""
    with native.use_rounding(False):
        yield


@pytest.fixture(params=backends.NAMES)
def backend(request):
    """Runs a test on each back end."""
    with backends.use(request.param):
        yield request.param
