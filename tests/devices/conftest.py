import pytest

from tests.devices.pretend import Pretending


@pytest.fixture
def pretending():
    with Pretending() as mode:
        yield mode
