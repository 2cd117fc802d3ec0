import pytest

from tests.decoding import decoder


@pytest.fixture
def decode(capfd):
    return decoder(capfd)
