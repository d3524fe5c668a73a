import pytest
from versions import install

RELEASES = ["cd51a01"]


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    return install(request.param, tmp_path_factory.mktemp(request.param))
