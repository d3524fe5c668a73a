import pytest
from browsing import chromium


@pytest.fixture
def browser():
    with chromium() as browser:
        yield browser
