import pytest
from hypothesis import HealthCheck, settings

from nht_nerfstudio.render import native

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(params=native.simd_levels())
def level(request):
    """Runs a test on each SIMD level that this processor has."""
    with native.use_level(request.param):
        yield request.param
