"""Separators, headers and numbers. Every layout here holds the prices 1.5, -2 and 1300.25."""

import json

import pytest

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.tables import table
from peerwatt.scenarios.tables.reader import read_table

PRICES = [1.5, -2, 1300.25]
START = "2024-05-13T00:00+02:00"
ROWS = "2024-05-13 00:00,1.5\n2024-05-13 01:00,-2\n2024-05-13 02:00,1300.25\n"
PLAIN = "time,price\n" + ROWS
TIMES = [f"2024-05-13 0{hour}:00" for hour in range(3)]
RECORDS = [{"time": time, "price": price} for time, price in zip(TIMES, PRICES, strict=True)]


def with_prices(separator, *cells):
    rows = zip(["time", *TIMES], ["price", *cells], strict=True)
    return "".join(separator.join(row) + "\n" for row in rows)


LAYOUTS = {
    "plain": PLAIN,
    "tabs": PLAIN.replace(",", "\t"),
    "pipes": PLAIN.replace(",", " | "),
    "spaces": PLAIN.replace(" ", "T").replace(",", "   "),
    "declared separator": "sep=;\n" + PLAIN.replace(",", ";"),
    "decimal comma": with_prices(";", "1,5", "-2", "1.300,25"),
    "quoted decimal comma": with_prices(",", '"1,5"', "-2", '"1 300,25"'),
    "thousands": with_prices(",", "1.5", "−2", '"1,300.25"'),
    "swiss thousands": with_prices(";", "1.5", "-2", "1'300.25"),
    "exponents": with_prices(",", "15e-1", "-2E0", "1.30025E+03"),
    "currency": with_prices(";", "€1.5", "-€2", "€ 1300.25"),
    "full width": with_prices(",", "１.５", "-2", "1300.25"),
    "titles": "Day-ahead prices\nExported,2024-06-01\nRows,3\n\n" + PLAIN,
    "table of facts above": "lat,lon,height\n52.5,13.4,38\n\n" + PLAIN,
    "comments": "# from the market\n# time,price\n" + ROWS,
    "group names": "When,What\n" + PLAIN,
    "units row": "time,price\n,EUR/kWh\n" + ROWS,
    "total": PLAIN + "Total,1299.75\n",
    "footer": PLAIN + "\nSource: the market\n",
    "trailing separators": PLAIN.replace("\n", ",\n") + ",,\n",
    "header again": PLAIN.replace("1.5\n", "1.5\ntime,price\n"),
    "capitals and padding": " TIME , Price \n" + ROWS,
    "newest first": "time,price\n" + "".join(reversed(ROWS.splitlines(keepends=True))),
    "a row twice": PLAIN + "2024-05-13 01:00,-2\n",
    "line break in a cell": "time,price,remark\n" + ROWS.replace("1.5", '1.5,"two\nlines"'),
    "one column": "price\n1.5\n-2\n1300.25\n",
    "one column with commas": "price\n1,5\n-2\n1300,25\n",
    "json records": json.dumps({"meta": {"zone": "x"}, "data": RECORDS}),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json columns": json.dumps({"hourly": {"time": TIMES, "price": PRICES}}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("start", [START, None])
def test_layouts(series, layout, start):
    expected = PRICES[::-1] if layout == "newest first" and not start else PRICES
    assert series(LAYOUTS[layout], start=start)[0] == expected


@pytest.mark.parametrize("text", [ROWS, "Prices of today\n" + ROWS, "time,7\n" + ROWS])
def test_a_column_without_a_name_goes_by_number(series, text):
    assert series(text, 2, START)[0] == PRICES
    with pytest.raises(InputError, match="column"):
        series(text, "price", START)


def test_rows_left_out_are_listed(series):
    notes = series("Title\nMore\n" + PLAIN + "Sum,1\n", start=START)[1]
    assert "left out lines 1-2: above the table" in notes
    assert "left out line 7: a total" in notes


def test_a_clean_file_gives_no_warning(series):
    assert series(PLAIN, start=START, timezone="Europe/Oslo") == (PRICES, "")


def test_an_ambiguous_mark_is_asked_about(series):
    text = with_prices(";", "1.234", "2.500", "3")
    with pytest.raises(InputError, match=r'line 2: .*1\.234.* decimal = "\." or decimal = ","'):
        series(text)
    assert series(text, decimal=".")[0] == [1.234, 2.5, 3]
    assert series(text, decimal=",")[0] == [1234, 2500, 3]


def test_another_column_can_settle_the_mark(series):
    assert series("price;share\n1.234;0,5\n2.500;0,5\n3;1\n")[0] == [1234, 2500, 3]


def test_two_small_numbers_a_line_are_asked_about(series):
    with pytest.raises(InputError, match="one number or two columns"):
        series("0,25\n0,5\n1,5\n", 1)
    assert series("0,25\n0,5\n1,5\n", 1, separator="none")[0] == [0.25, 0.5, 1.5]
    assert series("hour,price\n0,25\n1,5\n2,7\n")[0] == [25, 5, 7]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("time,price\n", "no rows with numbers"),
        ("<!DOCTYPE html><p>1</p>", "web page"),
        ('[{"price": 1},', "cut short"),
        ("[" * 100_000, "nested too deeply"),
        (PLAIN.replace("price", "prize"), "did you mean 'prize'"),
        ("price a,price b\n1,2\n", "could be 'price a' or 'price b'"),
        ("price,price\n1,2\n", "column's number"),
        (with_prices(";", "1.5", "2,5", "3"), "two decimal marks"),
        (with_prices(";", "1 kW", "2 MW", "3 kW"), "mixes the units"),
        (with_prices(",", "1,5", "2,5", "3,5"), "line 2: has more cells"),
        (with_prices(",", '"1.5', "2", "3"), "line 2: a quote is opened"),
        (with_prices(",", "1", "NaN", "3"), "line 3: 'NaN' in 'price' is not a number"),
        (with_prices(",", "1", "1e999", "3"), "line 3"),
        (with_prices(",", "1", "1e308", "1e308"), "line 3: '1e308' in 'price' is not a number"),
        (with_prices(",", "1", "9.9e37", "3"), "too large"),
        (with_prices(",", "about 1", "2", "3"), "line 2: 'about 1'"),
        ("part,price\nnight,unknown\nmorning,1\nnoon,2\nevening,3\n", "no column 'price'"),
        ("price\n1\n\n2\n3\n", "line 3"),
        ('"a,1\n2024-05-13 17:45 - 2024-05-14 07:10,20\n', "quote"),
        ("price\n1\n2\n", "has 2 rows, but 3 slots"),
    ],
    ids=lambda value: value[:30],
)
def test_faults_name_the_file_and_the_cause(series, text, cause):
    with pytest.raises(InputError, match=rf"file1\.csv.*{cause}"):
        series(text)


def test_part_of_a_name_matches_only_from_its_start(series):
    text = "Germany [EUR],Neighbours of DE\n1,2\n"
    values, notes = series(text, "germany", slots=1)
    assert values == [1] and "took 'germany' for the column 'Germany [EUR]'" in notes
    with pytest.raises(InputError, match="no column 'DE'"):
        series(text, "DE", slots=1)


@pytest.mark.parametrize(
    ("text", "what"),
    [
        ("1\n" * (table.MAX_ROWS + 1), "rows"),
        ("1," * table.MAX_COLUMNS + "1\n", "columns"),
        (("," * 100 + "\n") * (table.MAX_CELLS // 90), "cells"),
        (json.dumps([{f"key{n}": 1} for n in range(4000)]), "cells"),
    ],
    ids=["rows", "columns", "cells", "sparse json"],
)
def test_size_limits(write, text, what):
    with pytest.raises(InputError, match=f"{what} are more than the limit"):
        read_table(write(text), table.ReadOptions())
