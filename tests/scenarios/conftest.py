from datetime import datetime
from itertools import count

import pytest

from peerwatt.scenarios.tables.series import CsvSeries, read_series


@pytest.fixture
def write(tmp_path):
    """Writes text to a new file each time, and gives its path."""
    numbers = count(1)

    def write(text, suffix=".csv", encoding="utf-8"):
        path = tmp_path / f"file{next(numbers)}{suffix}"
        path.write_bytes(text.encode(encoding))
        return path

    return write


@pytest.fixture
def series(write):
    """Reads text as a series, and gives the values as a list and the notes as one string."""

    def series(text, column="price", start=None, slots=3, minutes=60, how=None, **keys):
        path = write(text) if isinstance(text, str) else text
        values, notes = read_series(
            CsvSeries(path.name, column, **keys),
            path.parent,
            start=start and datetime.fromisoformat(start),
            minutes=minutes,
            slots=slots,
            **(how or {}),
        )
        return [round(value, 9) for value in values.tolist()], "\n".join(notes)

    return series
