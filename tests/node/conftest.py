import logging
from contextlib import closing

import pytest
from fleet import ProcessFleet, ThreadFleet
from lab import Lab


@pytest.fixture
def fleet(tmp_path, caplog):
    caplog.set_level(logging.INFO, "peerwatt")
    with closing(ThreadFleet(tmp_path)) as made:
        yield made
    crashes = [record for record in caplog.get_records("call") if record.exc_info]
    assert not crashes


@pytest.fixture
def processes(tmp_path):
    with closing(ProcessFleet(tmp_path)) as made:
        yield made


@pytest.fixture
def lab(tmp_path):
    with closing(Lab(tmp_path)) as made:
        yield made
