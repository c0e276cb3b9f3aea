import os
import signal

# Set before numpy loads: test workers and fleets already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

# A background job ignores Ctrl-C, and so would every command that a test starts.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Fleets of real processes take turns: a large one would starve one that has deadlines."""
    for item in items:
        if item.path.parent.name == "fleet":
            item.add_marker(pytest.mark.xdist_group("fleet"))
