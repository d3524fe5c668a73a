"""Layouts of real exports, each at ten rows and at a thousand. All hold the same hourly power."""

import io
import json
import zipfile
from datetime import UTC, date, datetime, timedelta, timezone

import openpyxl
import pytest

from peerwatt.node.deploy.excerpt import excerpt
from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.importers.ev import import_sessions
from peerwatt.scenarios.schema import HorizonTable
from peerwatt.scenarios.tables.series import CsvSeries

ZONE = timezone(timedelta(hours=2))
FIRST = datetime(2025, 6, 13, tzinfo=ZONE)
POWER = {"quantity": "power"}
SIZES = [10, 1000]


def hourly(count):
    """Each row's start, and its power in kW."""
    return [(FIRST + timedelta(hours=k), (7 * k) % 11 + 1) for k in range(count)]


def lines(header, row, footer=""):
    return lambda rows: header + "\n" + "".join(row(t, p) + "\n" for t, p in rows) + footer


def totals(rows, start=52000):
    for time, power in [*rows, (rows[-1][0] + timedelta(hours=1), 0)]:
        yield time, start
        start += power


def by_day(names, extra=""):
    def text(rows):
        powers = [p for _, p in hourly(24 * (len(rows) // 24 + 1))]
        days = (
            f"{FIRST + timedelta(hours=k):%F};" + ";".join(map(str, powers[k : k + 24]))
            for k in range(0, len(powers), 24)
        )
        return extra + "Date;" + ";".join(names) + "\n" + "\n".join(days)

    return text


def utc(time):
    return time.astimezone(UTC)


def registers(t, p):
    return f"{t:%F %R},Offtake {'Day' if 7 <= t.hour < 22 else 'Night'},{p}\n{t:%F %R},Injection,3"


PLAIN = lines("time,load", lambda t, p: f"{t:%F %R},{p}")
WATTS = lines("time,load", lambda t, p: f"{t:%F %R},{1000 * p}")
REGISTER = lines("time,load kWh", lambda t, p: f"{t:%F %R},{p}")
EXPORTS = {
    "epoch seconds": (lines("timestamp,load", lambda t, p: f"{t.timestamp():.0f},{p}"), {}),
    "epoch milliseconds": (lines("ts,load", lambda t, p: f"{t.timestamp():.0f}000,{p}"), {}),
    "compact times": (lines("time,load", lambda t, p: f"{t:%Y%m%d%H%M},{p}"), {}),
    "compact with a space": (lines("time,load", lambda t, p: f"{t:%Y%m%d %H%M},{p}"), {}),
    "month name and colon": (lines("time,load", lambda t, p: f"{t:%d%b%Y:%T},{p}"), {}),
    "padded year": (lines("time,load", lambda t, p: f"00{t:%y-%m-%d %T},{p}"), {}),
    "running total": (lambda rows: REGISTER(totals(rows)), {"cumulative": True}),
    "running total, newest first": (
        lambda rows: REGISTER(list(totals(rows))[::-1]),
        {"cumulative": True},
    ),
    "unit above its value": (lambda rows: "Unit,Meter,Kind\nW,A7,curve\n\n" + WATTS(rows), {}),
    "unit in a title": (lambda rows: "Peak (kWp): 4\nAll values in W\n\n" + WATTS(rows), {}),
    "unit in a legend": (lambda rows: WATTS(rows) + "\nload: power (W)\nG: light (W/m2)\n", {}),
    "no unit in a title": (lambda rows: "Inverter size (W): 4000\n\n" + PLAIN(rows), {}),
    "unit in a column": (lines("time;load;Unité", lambda t, p: f"{t:%F %R};{p}000;W"), {}),
    "unit in a JSON field": (
        lambda rows: json.dumps(
            {"unit": "Wh", "values": [{"date": f"{t:%F %T}", "load": 1000 * p} for t, p in rows]}
        ),
        {},
    ),
    "units and zone in JSON": (
        lambda rows: json.dumps(
            {
                "timezone": "GMT",
                "hourly_units": {"load": "W", "other": "MW"},
                "hourly": {
                    "time": [f"{utc(t):%FT%R}" for t, _ in rows],
                    "load": [1000 * p for _, p in rows],
                    "other": [0] * len(rows),
                },
            }
        ),
        {},
    ),
    "keyed by time": (lambda rows: json.dumps({"load": {t.isoformat(): p for t, p in rows}}), {}),
    "records keyed by epoch": (
        lambda rows: json.dumps({f"{t.timestamp():.0f}": {"load": p} for t, p in rows}),
        {},
    ),
    "no year": (lines("Month,Day,Hour,load", lambda t, p: f"{t.month},{t.day},{t.hour},{p}"), {}),
    "short part names": (lines("YEAR,MO,DY,HR,load", lambda t, p: f"{t:%Y,%m,%d,%H},{p}"), {}),
    "day of the year": (lines("year,doy,hour,load", lambda t, p: f"{t:%Y,%j,%H},{p}"), {}),
    "hour and minute": (lines("date,hour,minute,load", lambda t, p: f"{t:%F,%H},0,{p}"), {}),
    "days of starts": (by_day([f"{k:02}:00" for k in range(24)]), {"column": 2}),
    "days of ends": (by_day([f"{(k + 1) % 24}:00" for k in range(24)]), {"column": "1:00"}),
    "days of numbered hours": (by_day([f"H{k + 1} kWh" for k in range(24)]), {"column": "H1"}),
    "PVGIS": (lines("Source: PVGIS\n\ntime,load", lambda t, p: f"{utc(t):%Y%m%d:%H%M},{p}"), {}),
    "registers by a list": (
        lines("time,register,load", registers),
        {"where": {"register": ["Offtake Day", "Offtake Night"]}},
    ),
    "registers by a word": (
        lines("time,register,load", registers),
        {"where": {"register": "offtake"}},
    ),
    "header rows": (
        lines(
            ",other,load\n,Analog,Analog\nYYYY-MM-DD,[Wh],[W]", lambda t, p: f"{t:%F %R},1,{p}000"
        ),
        {},
    ),
    "merged header cells": (
        lines(",other,,load,\ntime,A,kW,A,kW", lambda t, p: f"{t:%F %R},1,2,3,{p}"),
        {"column": "load kW"},
    ),
    "a second table": (
        lambda rows: lines("time,sold", lambda t, p: f"{t:%F %R},3", "\n")(rows) + PLAIN(rows),
        {},
    ),
}


def read(series, source, count, **keys):
    """The last three hours, so that the order of the rows cannot pass for their times."""
    start = (FIRST + timedelta(hours=count - 3)).isoformat()
    return series(source, **{"column": "load", "start": start, "how": POWER} | keys)


def last_three(count):
    return [power for _, power in hourly(count)[-3:]]


@pytest.mark.parametrize("count", SIZES)
@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_is_read_right(series, export, count):
    text, keys = EXPORTS[export]
    values, notes = read(series, text(hourly(count)), count, **keys)
    assert values == last_three(count) and "odd for" not in notes and "rising" not in notes


@pytest.mark.parametrize("count", SIZES)
def test_a_workbook_is_read_by_sheet_and_deployed_without_the_others(series, tmp_path, count):
    book, path = openpyxl.Workbook(), tmp_path / "meter.xlsx"
    book.active.append(["Account", 4711])
    sheet = book.create_sheet("Readings")
    for row in [None, "Export"], [], [None, "Date", "Time", "load (W)"]:
        sheet.append(row)
    for time, power in hourly(count):
        sheet.append([None, time.date(), time.time(), 1000.0 * power])
    book.save(path)
    values, notes = read(series, path, count)
    assert values == last_three(count) and "read the sheet 'Readings'" in notes
    assert read(series, path, count, sheet="readings")[0] == values
    data, _ = excerpt(path, [CsvSeries(path.name, "load")], HorizonTable(start=FIRST))
    assert b"4711" not in data and read(series, data.decode(), count)[0] == values
    with pytest.raises(InputError, match=r"meter\.xlsx: unknown sheet 'Reading'"):
        read(series, path, count, sheet="Reading")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match=r"meter\.xlsx: the workbook is damaged"):
        read(series, path, count)


@pytest.mark.parametrize("count", SIZES)
@pytest.mark.parametrize(
    ("text", "words"),
    [
        (lambda rows: REGISTER(totals(rows)), "cumulative = true"),
        (lines("when,load", lambda t, p: f"{t:week %W day %w %R},{p}"), 'time_column = "none"'),
        (lines("date,time,load", lambda t, p: f"{t:%jx%H,%R},{p}"), "'date' seems to hold times"),
        (lines("time,load", lambda t, p: f"{t:%d%H},{p}"), "'time' seems to hold times"),
        (lines("100,NEM12,1,A,B", lambda t, p: f"300,{t:%Y%m%d},{p}"), "NEM12"),
        (
            lines("time,load,unit", lambda t, p: f"{t:%F %R},{p},{'k' * (p > 5)}W"),
            "mixes the units",
        ),
    ],
)
def test_what_would_be_misread_is_refused_by_name(series, text, words, count):
    with pytest.raises(InputError, match=words):
        read(series, text(hourly(count)), count)


@pytest.mark.parametrize("labels", ["0 1 2", "0.25 0.5 0.75", "t1 t2 t3", "night morning noon"])
def test_a_column_that_only_counts_the_rows_is_no_time(series, labels):
    text = "time,load\n" + "".join(f"{label},{k}\n" for k, label in enumerate(labels.split()))
    assert read(series, text, 3)[0] == [0, 1, 2]


def test_a_running_total_survives_a_dropout_and_a_reset(series):
    readings = [90, 92, 0, 96, 98, 0, 2, 4]
    text = REGISTER([(time, each) for (time, _), each in zip(hourly(8), readings, strict=True)])
    values, notes = series(text, "load", FIRST.isoformat(), 7, how=POWER, cumulative=True)
    assert values == [2] * 7 and "bridged" in notes
    assert series(text, "load", slots=1, minutes=30, how=POWER, cumulative=True)[0] == [4]


@pytest.mark.parametrize("night", [lambda t: f"{t:%F %R},NaN\n", lambda t: ""], ids=["nan", "none"])
def test_empty_nights(series, night):
    rows = (f"{t:%F %R},5\n" if 6 <= t.hour < 20 else night(t) for t, _ in hourly(1008))
    text, dusk = "time,load\n" + "".join(rows), (FIRST + timedelta(hours=19)).isoformat()
    with pytest.raises(InputError, match="give empty = 0"):
        series(text, "load", dusk)
    assert series(text, "load", dusk, empty=0)[0] == [5, 0, 0]
    assert series(text, "load", FIRST.isoformat(), 7, empty=0)[0] == [0] * 6 + [5]


def test_a_days_columns_may_run_backwards(series):
    assert series("day,02:00,01:00,00:00\n2025-06-13,3,2,1\n", 2, FIRST.isoformat())[0] == [1, 2, 3]


def test_a_row_beyond_excels_last_is_not_waited_for(series, tmp_path):
    book = openpyxl.Workbook()
    book.active.append([1])
    book.save(sound := io.BytesIO())
    with zipfile.ZipFile(sound) as old, zipfile.ZipFile(tmp_path / "far.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<row r="1"', b'<row r="99999999999999"'))
    with pytest.raises(InputError, match="beyond the last"):
        series(tmp_path / "far.xlsx", 1)


def test_day_is_on_the_horizons_clock_for_a_file_in_utc(series):
    text = lines("time (UTC),load", lambda t, p: f"{utc(t):%F %R},{p}")(hourly(10))
    assert series(text, "load", "2030-01-01T07:00+02:00", day=FIRST.date())[0] == last_three(10)


@pytest.mark.parametrize("cell", ["(20.50)", "20.50-", "$(20.50)", "($20.50)", "( 20.50 )"])
def test_an_accountants_minus(series, cell):
    assert series(f"price\n1.5\n{cell}\n2\n")[0] == [1.5, -20.5, 2]


@pytest.mark.parametrize(
    ("header", "quantity", "unit"),
    [("x", "price", "EUR/kWh"), ("x EUR/kWh", "price", "EUR/kWh"), ("x", "power", "kW")],
)
def test_an_implausible_value_is_warned_of_until_the_unit_is_given(series, header, quantity, unit):
    text, how = f"{header}\n900\n700\n800\n", {"quantity": quantity}
    assert "odd for a value" in series(text, "x", how=how)[1]
    assert "odd" not in series(text, "x", how=how, unit=unit)[1]


def test_many_rows_left_out_are_counted_and_not_all_listed(series):
    text = lines("time,load", lambda t, p: f"{t:%F %R},{'-' if t.hour % 2 else p}")(hourly(1000))
    assert "left out 500 lines (3, 5, 7, 9, 11, 13, 15, 17, …)" in read(series, text, 3)[1]


@pytest.mark.parametrize("count", [1, 1000])
@pytest.mark.parametrize("spell", [lambda t: f"{t:%F %R}", lambda t: f"{t.timestamp():.0f}"])
def test_sessions_that_all_begin_at_midnight(write, spell, count):
    days = [datetime(2025, 6, 13, tzinfo=UTC) + timedelta(days=k) for k in range(count)]
    rows = (f"{spell(day)},{spell(day + timedelta(hours=6))},9\n" for day in days)
    path = write("arrival,departure,energy kWh\n" + "".join(rows))
    (car,) = import_sessions(path, date(2025, 6, 13), 11).document["agent"]
    assert (car["arrive"].hour, car["depart"].hour) == (0, 6)
