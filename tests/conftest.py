import os

import pytest
from hypothesis import settings

from streamrx.host.machine import SINGLE_THREADED, usable_cores

# As the command does, and before numpy loads. On busy cores, BLAS threads slow some tests fivefold.
os.environ.update(SINGLE_THREADED | os.environ)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    return usable_cores() + 1  # Many tests wait for other processes.


@pytest.fixture
def decode(capfd):
    from tests.decoding import decoder  # Most runs of a few tests can do without its imports.

    return decoder(capfd)
