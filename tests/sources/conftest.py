import pytest


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    """A folder that property tests can share among their examples."""
    return tmp_path_factory.mktemp("scratch")
