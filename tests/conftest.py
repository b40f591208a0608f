import gc
import os
import sys

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=sys.version_info[:2] == (3, 11))
def no_collection_within_a_test():
    """Tests run NumPy's loader in many threads, where it meets the fault named in syntax.py."""
    gc.disable()
    yield
    gc.enable()


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """More than the cores, since the tests of virtual radios mostly wait."""
    return min(12, (os.cpu_count() or 1) + 1)
