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
HOUR = timedelta(hours=1)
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


def frame(names, label):
    """As pandas writes it with `orient="split"`."""
    return lambda rows: json.dumps(
        {"columns": names, "index": [label(t) for t, _ in rows], "data": [[p] for _, p in rows]}
    )


def influx(rows):
    values = [[f"{utc(t):%FT%TZ}", p] for t, p in rows]
    return {"name": "house", "columns": ["time", "load"], "values": values}


PLAIN = lines("time,load", lambda t, p: f"{t:%F %R},{p}")
WATTS = lines("time,load", lambda t, p: f"{t:%F %R},{1000 * p}")
REGISTER = lines("time,load kWh", lambda t, p: f"{t:%F %R},{p}")
EXPORTS = {
    "epoch seconds": (lines("timestamp,load", lambda t, p: f"{t.timestamp():.0f},{p}"), {}),
    "epoch milliseconds": (lines("ts,load", lambda t, p: f"{t.timestamp():.0f}000,{p}"), {}),
    "epoch from NumPy": (lines("time,load", lambda t, p: f"{t.timestamp():.18e},{p:.18e}"), {}),
    "a frame with an index": (frame(["load"], lambda t: 1000 * int(t.timestamp())), {}),
    "a frame by number": (frame(["load"], datetime.isoformat), {"column": 1}),
    "a frame by place": (frame(["load"], datetime.isoformat), {"column": "column 1"}),
    "a frame without names": (frame([0], datetime.isoformat), {"column": 1}),
    "a frame deep in a reply": (
        lambda rows: json.dumps({"results": [{"series": [influx(rows)]}]}),
        {},
    ),
    "a frame beside a shorter list": (
        lambda rows: json.dumps(
            {"bounds": [[0, 1]]} | influx(rows) | {"columns": ["index", "load"]}
        ),
        {},
    ),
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
    "a second table, with no gap": (
        lambda rows: lines("time,sold", lambda t, p: f"{t:%F %R},3")(rows) + PLAIN(rows),
        {},
    ),
    "epoch under any name": (lines("x,load", lambda t, p: f"{t.timestamp():.0f},{p}"), {}),
    "times with no colon": (lines("date,time,load", lambda t, p: f"{t:%F,%H%M},{p}"), {}),
    "month name, no year": (lines("time;load", lambda t, p: f"{t:%b %d, %I:%M %p};{p}"), {}),
    "dots, no year": (lines("time;load", lambda t, p: f"{t:%d.%m. %R};{p}"), {}),
    "each date once": (
        lines("date,time,load", lambda t, p: f"{t:%F}" * (t.hour == 0) + f",{t:%R},{p}"),
        {},
    ),
    "days of AM and PM": (by_day([f"{t:%I %p}" for t, _ in hourly(24)]), {"column": 2}),
    "days of 00h": (by_day([f"{k:02}h" for k in range(24)]), {"column": 2}),
    "days of 0000": (by_day([f"{k:02}00" for k in range(24)]), {"column": 2}),
    "days of Hour 1": (by_day([f"Hour {k + 1}" for k in range(24)]), {"column": 2}),
    "unit in a title's brackets": (lambda rows: "Load profile [W]\n\n" + WATTS(rows), {}),
    "unit spelt out in a title": (lambda rows: "# values in watts\n" + WATTS(rows), {}),
    "unit beside a long word": (lambda rows: "Maßeinheit,W\n\n" + WATTS(rows), {}),
    "zone in a title": (
        lines("Time zone,Europe/London\n\ntime,load kW", lambda t, p: f"{t - HOUR:%F %R},{p}"),
        {},
    ),
    "zone above its value": (
        lines("lat,timezone,height\n52,GMT,38\n\ntime,kW", lambda t, p: f"{utc(t):%F %R},{p}"),
        {"column": "kW"},
    ),
    "a title above a unit": (
        lines("Meter,North\n\ntime,kW", lambda t, p: f"{t:%F %R},{p}"),
        {"column": "kW"},
    ),
    "name and unit in other header rows": (
        lines("TIMESTAMP,RECORD,load\nTS,RN,W\n,,Avg", lambda t, p: f"{t:%F %R},1,{p}000"),
        {},
    ),
    "records inside a list of one": (
        lambda rows: json.dumps(
            {"meters": [{"values": [{"date": f"{t:%F %T}", "load": p} for t, p in rows]}]}
        ),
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
        (lines("time,load", lambda t, p: f"{t.timestamp():.5E},{p}"), "'time' seems to hold times"),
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


@pytest.mark.parametrize(
    "readings",
    [
        [9000, 9002, 0, 0, 9008, 9010],
        [9000, 9002, 999999, 9006, 9008, 9010],
        [9000, 9002, 999999, 999999, 9008, 9010],
    ],
)
def test_stray_readings_of_a_running_total_are_no_energy(series, readings):
    text = REGISTER([(FIRST + k * HOUR, each) for k, each in enumerate(readings)])
    assert read(series, text, 3, slots=5, cumulative=True, max_gap=3)[0] == [2] * 5


def test_a_running_total_that_opens_with_a_dropout_begins_after_it(series):
    text = REGISTER([(FIRST + k * HOUR, each) for k, each in enumerate([0, 9002, 9004, 9006])])
    with pytest.raises(InputError, match="runs from 2025-06-13 01:00"):
        read(series, text, 3, cumulative=True)


def test_two_running_totals_in_one_column_need_where(series):
    text = REGISTER([(t, each) for t, total in totals(hourly(9)) for each in (total, 2 * total)])
    with pytest.raises(InputError, match=r"lines 2-3 give .* different values.*`where`"):
        read(series, text, 3, cumulative=True)


def test_a_silence_is_no_hole_if_the_total_stood_still(series):
    rows = [(FIRST + k * HOUR, total) for k, total in [(0, 5), (1, 6), (2, 7), (9, 7), (10, 8)]]
    assert read(series, REGISTER(rows), 4, cumulative=True)[0] == [1, 0, 0]


@pytest.mark.parametrize("keys", [{"cumulative": True}, {"how": {"quantity": "price"}}])
def test_empty_is_not_advised_where_it_cannot_be_given(series, keys):
    rows = list(totals(hourly(20)))
    with pytest.raises(InputError, match=r"\); to bridge it"):
        read(series, PLAIN(rows[:8] + rows[14:]), 10, **keys)


def test_an_empty_cell_and_a_missing_row_mean_the_same_energy(series):
    cells = {0: 1, 1: "", 3: 1, 4: 1, 5: 1, 6: 1}
    text = REGISTER([(FIRST + k * HOUR / 4, cell) for k, cell in cells.items()])
    assert read(series, text, 3, minutes=15, empty=2)[0] == [4, 8, 8]


def test_a_days_last_row_may_say_00_00_for_24_00(series):
    text = lines("date,time,load", lambda t, p: f"{t:%F},{t + HOUR:%R},{p}")(hourly(72))
    assert read(series, text, 48)[0] == last_three(48)


def test_a_day_that_begins_again_does_not_end_at_24_00(series):
    text = PLAIN(hourly(24)) + "\n" + lines("time,sold", lambda t, p: f"{t:%F %R},3")(hourly(24))
    assert read(series, text, 9)[0] == last_three(9)


def test_numbers_that_run_like_dates_are_dates_but_a_meters_number_is_none(series):
    text = lines("YMD,HH,load", lambda t, p: f"{t:%Y%m%d,%H},{p}")(hourly(30))
    assert read(series, text, 30)[0] == last_three(30)
    text = lines("account,load", lambda t, p: f"1500000000,{p}")(hourly(3))
    assert read(series, text, 3)[0] == last_three(3)


def test_a_leap_day_without_a_year(series):
    text = "time,load\nFeb 28 23:00,1\nFeb 29 00:00,2\nFeb 29 01:00,3\n"
    assert series(text, "load", "2028-02-28T23:00Z")[0] == [1, 2, 3]


@pytest.mark.parametrize("suffix", [".xlsx", ".json"])
def test_a_stored_number_keeps_its_value_beside_text_with_a_decimal_comma(series, tmp_path, suffix):
    path, cells = tmp_path / f"mixed{suffix}", [1.234, "0,5", 2]
    book = openpyxl.Workbook()
    for cell in ["price", *cells]:
        book.active.append([cell])
    book.save(path) if suffix == ".xlsx" else path.write_text(json.dumps({"price": cells}))
    with pytest.raises(InputError, match="two decimal marks"):
        series(path)
    assert series(path, decimal=",")[0] == [1.234, 0.5, 2]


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
