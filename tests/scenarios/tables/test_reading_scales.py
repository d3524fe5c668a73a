"""Ten times the rows take ten times the work, counted in calls. benchmarks/reading.py times it."""

import cProfile
import runpy

import needs
import pytest

READERS = runpy.run_path(str(needs.ROOT / "benchmarks" / "reading.py"))["READERS"]


@pytest.mark.parametrize("reader", READERS)
def test_work_grows_with_the_rows_and_no_faster(reader, write):
    make, read = READERS[reader]

    def calls(rows):
        path = write(make(rows))
        with cProfile.Profile() as profile:
            read(path)
        return sum(entry.callcount for entry in profile.getstats())

    calls(300)  # late imports are no part of it
    assert 2 < calls(3000) / calls(300) < 11
