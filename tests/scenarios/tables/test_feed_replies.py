"""Replies of price feeds, read without a server."""

import json

import pytest

from peerwatt.scenarios.tables.feeds import read_reply
from peerwatt.scenarios.tables.series import CsvSeries


@pytest.mark.parametrize("area", ["DK2", ["dk2"], ["DK2", "SE3"]])
def test_where_takes_a_value_or_a_list(area):
    records = [
        {"TimeUTC": "2025-06-13T00:00:00", "PriceArea": name, "DayAheadPriceEUR": price}
        for name, price in (("DK1", 100), ("DK2", 250))
    ]
    spec = CsvSeries(url="http://127.0.0.1/", where={"PriceArea": area})
    rows, _ = read_reply(json.dumps({"records": records}).encode(), spec)
    assert [price for _, _, price in rows] == [0.25]
