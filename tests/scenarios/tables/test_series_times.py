"""Dates in their many spellings, clock changes, and resampling by time."""

import csv
import os
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import needs
import pytest

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.tables import source

BERLIN = ZoneInfo("Europe/Berlin")
HOUR = timedelta(hours=1)
PRICE, POWER = {"quantity": "price"}, {"quantity": "power"}


def counting(header, spell, first="2024-05-13", rows=48, step=HOUR, zone=BERLIN):
    """A file whose value is the row's number, so that a result shows which rows were taken."""
    origin = datetime.fromisoformat(first).replace(tzinfo=zone).astimezone(UTC)
    moments = [(origin + row * step).astimezone(zone) for row in range(rows)]
    spelled = (spell(each) if callable(spell) else each.strftime(spell) for each in moments)
    return f"{header};price\n" + "".join(f"{time};{row}\n" for row, time in enumerate(spelled))


def later(moment):
    return (moment.astimezone(UTC) + HOUR).astimezone(moment.tzinfo)


def elapsed_hours(moment):
    return int(moment.timestamp() - moment.replace(hour=0, fold=0).timestamp()) // 3600


SPELLINGS = {
    "iso": ("time", "%Y-%m-%dT%H:%M:%S"),
    "iso with offset": ("time", datetime.isoformat),
    "utc": ("time", lambda t: f"{t.astimezone(UTC):%Y-%m-%dT%H:%M:%S.000Z}"),
    "utc by header": ("HourUTC", lambda t: f"{t.astimezone(UTC):%Y-%m-%d %H:%M}"),
    "utc and local": ("HourUTC;HourDK", lambda t: f"{t.astimezone(UTC):%F %R};{t:%F %R}"),
    "zone name": ("time", "%d.%m.%Y %H:%M %Z"),
    "german": ("Datum", "%d.%m.%y %H:%M Uhr"),
    "finnish": ("aika", "%d.%m.%Y %H.%M"),
    "british": ("time", "%d/%m/%Y %H:%M"),
    "american": ("time", "%m/%d/%Y %I:%M:%S %p"),
    "month name": ("time", "%b %d, %Y %I %p"),
    "oracle": ("time", "%d-%b-%y %H:%M"),
    "mail": ("time", lambda t: f"{t.astimezone(UTC):%a, %d %b %Y %H:%M:%S} GMT"),
    "ctime": ("time", datetime.ctime),
    "japanese": ("日時", lambda t: f"{t.year}年{t.month}月{t.day}日 {t:%H:%M}"),
    "slashed iso": ("time", "%Y/%m/%d %H:%M"),
    "compact": ("time", "%Y%m%d%H%M"),
    "pvgis": ("time", "%Y%m%d:%H%M"),
    "epoch": ("timestamp", lambda t: int(t.timestamp())),
    "epoch milliseconds": ("start", lambda t: int(t.timestamp() * 1000)),
    "spreadsheet": (
        "date",
        lambda t: (t.replace(tzinfo=None) - datetime(1899, 12, 30)) / timedelta(days=1),
    ),
    "start and end": ("from;to", lambda t: f"{t:%F %R};{later(t):%F %R}"),
    "span": ("MTU", lambda t: f"{t:%d.%m.%Y %R} - {later(t):%d.%m.%Y %R}"),
    "span with one date": ("period", lambda t: f"{t:%F %R}-{later(t):%R}"),
    "iso span": ("period", lambda t: f"{t.isoformat()}/{later(t).isoformat()}"),
    "date and time": ("date;time", "%d.%m.%Y;%H:%M"),
    "date, start and end": ("Datum;Anfang;Ende", lambda t: f"{t:%d.%m.%Y;%R};{later(t):%R}"),
    "date and span": ("date;hours", lambda t: f"{t:%F;%H} - {later(t):%H}"),
    "date and hour from 0": ("date;hour", "%Y-%m-%d;%H"),
    "date and hour from 1": ("date;hour", lambda t: f"{t:%Y%m%d};{t.hour + 1}"),
    "hours counted through": ("date;hour", lambda t: f"{t:%F};{elapsed_hours(t) + 1}"),
    "hour in another language": ("Data;Godzina", lambda t: f"{t:%Y%m%d};{t.hour + 1}"),
    "zone in a column": ("Datum;von;Zeitzone", lambda t: f"{t.astimezone(UTC):%d.%m.%Y;%R;%Z}"),
    "local zone in a column": ("Datum;von;Zeitzone", "%d.%m.%Y;%R;%Z"),
    "hour ending": ("date;Hour Ending", lambda t: f"{t:%F};{t.hour + 1:02}:00"),
    "end on the new clock": ("interval end", lambda t: f"{later(t):%F %R}"),
    "parts": ("Year;Month;Day;Hour", "%Y;%m;%d;%H"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("first", ["2024-05-13", "2024-03-30", "2024-10-26"])
def test_spellings_on_plain_short_and_long_days(series, spelling, first):
    text = counting(*SPELLINGS[spelling], first, rows=72)
    start = datetime.fromisoformat(first).replace(hour=20, tzinfo=BERLIN).isoformat()
    assert series(text, start=start, slots=40)[0] == list(range(20, 60))


@pytest.mark.parametrize(
    ("zone", "first", "hours"),
    [
        ("Europe/London", "2024-03-31", 23),
        ("Europe/Athens", "2024-10-27", 25),
        ("America/Chicago", "2024-03-10", 23),
        ("America/Chicago", "2024-11-03", 25),
        ("Australia/Sydney", "2024-04-07", 25),
    ],
)
def test_clock_changes_elsewhere_in_quarter_hours(series, zone, first, hours):
    text = counting("time", "%F %R", first, 120, HOUR / 4, ZoneInfo(zone))
    values, notes = series(text, slots=100, minutes=15, day=date.fromisoformat(first))
    assert values == list(range(100)) and f"{first} has {hours} hours" in notes


def test_the_repeated_hour_is_told_apart_by_the_start(series):
    text = counting("time", "%F %R", "2024-10-27")
    assert series(text, start="2024-10-27T02:00+02:00")[0] == [2, 3, 4]
    assert series(text, start="2024-10-27T02:00+01:00")[0] == [3, 4, 5]


def test_an_empty_row_for_the_skipped_hour_is_no_hole(series):
    text = counting("time", "%F %R", "2024-03-31").replace(";1\n", ";1\n2024-03-31 02:00;\n")
    assert series(text, start="2024-03-31T00:00+01:00", slots=5)[0] == [0, 1, 2, 3, 4]


def test_a_zone_moves_the_file_and_its_day(series):
    text = counting("time", "%F %R")
    assert series(text, start="2024-05-13T03:00Z")[0] == [3, 4, 5]
    assert "no zone" in series(text, start="2024-05-13T03:00Z")[1]
    assert series(text, start="2024-05-13T03:00Z", timezone="Europe/Berlin")[0] == [5, 6, 7]
    in_utc = counting(*SPELLINGS["utc"])
    assert series(in_utc, day=date(2024, 5, 14), timezone="Europe/Berlin")[0] == [24, 25, 26]
    assert "in UTC" in series(in_utc, day=date(2024, 5, 14))[1]
    with pytest.raises(InputError, match="is no time zone"):
        series(text, start="2024-05-13T03:00Z", timezone="Europe")


def test_day_keeps_the_horizons_time_of_day(series):
    text = counting("time", "%F %R")
    assert series(text, start="2030-01-01T18:00-05:00", day=date(2024, 5, 14))[0] == [42, 43, 44]
    with pytest.raises(InputError, match=r'runs from 2024-05-13 00:00 .* day = "2024-05-13"'):
        series(text, start="2030-01-01T18:00-05:00")


def test_day_and_month_are_never_guessed(series):
    text = counting("time", "%d/%m/%Y %R", "2024-02-01")
    with pytest.raises(InputError, match=r'"dmy" for 2024-02-01 or .*"mdy" for 2024-01-02'):
        series(text, day=date(2024, 2, 1))
    assert series(text, day=date(2024, 2, 1), date_order="dmy")[0] == [0, 1, 2]
    with pytest.raises(InputError, match=r"line 3: .* like the dates before it"):
        series("time,price\n13/01/2024,1\n01/14/2024,2\n", day=date(2024, 1, 13))


def test_a_few_hours_from_1_are_asked_about(series):
    text = "date,hour,price\n" + "".join(f"2024-05-13,{h},{h}\n" for h in range(1, 7))
    with pytest.raises(InputError, match="could begin or end at 01:00"):
        series(text, start="2024-05-13T01:00Z")
    assert series(text, start="2024-05-13T01:00Z", stamps="start")[0] == [1, 2, 3]
    assert series(text, start="2024-05-13T01:00Z", stamps="end")[0] == [2, 3, 4]


def test_settlement_periods_are_half_hours(series):
    def spell(moment):
        return f"{moment:%F};{2 * moment.hour + moment.minute // 30 + 1}"

    text = counting("Settlement Date;Settlement Period", spell, step=HOUR / 2)
    assert series(text, day=date(2024, 5, 13))[0] == [0.5, 2.5, 4.5]


def test_two_time_columns_are_asked_about(series):
    text = counting("valid;issued", lambda t: f"{t:%F %R};{t - 5 * HOUR:%F %R}")
    with pytest.raises(InputError, match="'valid' or 'issued'; choose with the key `time_column`"):
        series(text, day=date(2024, 5, 13))
    assert series(text, day=date(2024, 5, 13), time_column="issued")[0] == [5, 6, 7]
    assert series(text, start="2030-01-01T05:00Z", time_column="none")[0] == [0, 1, 2]


@pytest.mark.parametrize(
    ("step", "minutes", "start", "expected"),
    [
        (15, 60, "00:00", [1.5, 5.5, 9.5]),
        (60, 30, "00:00", [0, 0, 1]),
        (60, 60, "00:15", [0.25, 1.25, 2.25]),
        (30, 45, "00:00", [1 / 3, 5 / 3, 10 / 3]),
    ],
)
def test_a_slot_is_the_mean_over_its_time(series, step, minutes, start, expected):
    text = counting("time", "%F %R", step=timedelta(minutes=step))
    values, _ = series(text, start=f"2024-05-13T{start}Z", minutes=minutes)
    assert values == pytest.approx(expected)


def test_hourly_rows_may_turn_quarter_hourly(series):
    fine = counting("time", "%F %R", "2024-05-14", step=HOUR / 4).split("\n", 1)[1]
    text = counting("time", "%F %R", rows=24) + fine
    assert series(text, start="2024-05-13T22:00Z", timezone="UTC") == ([22, 23, 1.5], "")


def test_a_tariff_by_time_of_day_repeats_daily(series):
    text = "from,price\n06:00,3\n17:00,5\n22:00,1\n"
    values, notes = series(text, start="2024-05-13T04:00Z", slots=30)
    assert "holds until the next row" in notes
    assert values == [1] * 2 + [3] * 11 + [5] * 5 + [1] * 8 + [3] * 4


def test_short_holes_are_bridged_aloud_and_long_ones_refused(series):
    text = counting("time", "%F %R").replace(";6\n", ";NA\n")
    values, notes = series(text, start="2024-05-13T05:00Z")
    assert values == [5, 6, 7]
    assert "left out line 8" in notes and "no value from 2024-05-13 06:00" in notes
    text = text.replace(";7\n", ";-\n").replace(";8\n", ";\n")
    with pytest.raises(InputError, match=r"between line 7 and line 11.*`max_gap` to 3 hours"):
        series(text, start="2024-05-13T05:00Z")
    assert series(text, start="2024-05-13T05:00Z", max_gap=3)[0] == [5, 5.666666667, 7]
    assert series(text, start="2024-05-13T12:00Z")[0] == [12, 13, 14]


def test_a_bad_first_row_is_named_when_it_is_needed(series):
    with pytest.raises(InputError, match=r"needed from .*left out line 2: no number.*'#REF!'"):
        series(counting("time", "%F %R").replace(";0\n", ";#REF!\n"), day=date(2024, 5, 13))


def test_a_file_of_two_places_needs_where(series):
    text = "time,area,price\n" + "".join(
        f"2024-05-13 0{hour}:00,{area},{hour + more}\n"
        for hour in range(3)
        for area, more in (("DK1", 0), ("DK2", 10))
    )
    with pytest.raises(InputError, match=r"lines 2-3 give 2024-05-13 00:00 different.*`where`"):
        series(text, start="2024-05-13T00:00Z")
    assert series(text, start="2024-05-13T00:00Z", where={"area": "DK2"})[0] == [10, 11, 12]


@pytest.mark.parametrize("start", ["2024-05-13T00:00Z", None])
def test_a_rolling_horizon_repeats_the_last_day(series, start):
    text = counting("time", "%F %R")
    values, notes = series(text, start=start, slots=4, how={"first": 46, "extend": True})
    assert values == [46, 47, 24, 25] and "repeat" in notes
    far = {"first": 24 * 900 + 23, "extend": True}
    assert series(text, start=start, how=far)[0] == [47, 24, 25]
    with pytest.raises(InputError, match=r"needed from|50 slots"):
        series(text, start=start, slots=4, how={"first": 46})


@pytest.mark.parametrize(
    ("header", "how", "factor"),
    [
        ("price [€/MWh]", PRICE, 1e-3),
        ("SpotPriceEurPerMWh", PRICE, 1e-3),
        ("price_eur_mwh", PRICE | {"unit": "MW"}, 1),
        ("Preis (ct/kWh)", PRICE, 0.01),
        ("rate p/kWh", PRICE | {"unit": "MW"}, 10),
        ("pris øre", PRICE, 0.01),
        ("tariff C [EUR/kWh]", PRICE, 1),
        ("demand_MW", POWER, 1000),
        ("P (W)", POWER, 1e-3),
        ("load kWh", POWER, 4),
        ("Load (K Wh)", POWER, 4),
        ("load, kW-h", POWER, 4),
        ("Demand M W", POWER, 1000),
        ("kWhDelivered", POWER, 4),
        ("irradiance W/m²", POWER, 1),
        ("demand_MW", {}, 1),
    ],
)
@pytest.mark.parametrize("start", ["2024-05-13T00:00Z", None])
def test_units(series, header, how, factor, start):
    text = counting("time", "%F %R", step=HOUR / 4).replace("price", header)
    values, notes = series(text, header, start, minutes=15, how=how)
    assert values == pytest.approx([0, factor, 2 * factor])
    assert ("converted" in notes) == (factor != 1)


def test_scale_is_not_applied_on_top_of_a_conversion_unasked(series):
    text, column = "demand_MW\n1\n2\n3\n", "demand_MW"
    with pytest.raises(InputError, match='unit = "MW" to convert first'):
        series(text, column, how=POWER, scale=1000)
    assert series(text, column, how=POWER, scale=2, unit="MW")[0] == [2000, 4000, 6000]
    assert series(text, column, how=POWER, scale=2, unit="kW")[0] == [2, 4, 6]


def test_rows_that_are_not_slots_are_warned_of(series):
    assert "30 minutes apart" in series(counting("time", "%F %R", step=HOUR / 2))[1]


def test_a_file_is_parsed_once_until_it_changes(series, write, monkeypatch):
    reads = []
    read_table = source.read_table
    monkeypatch.setattr(source, "read_table", lambda *given: reads.append(1) or read_table(*given))
    path = write("a,b\n1,2\n")
    assert [series(path, name, slots=1)[0] for name in "abab"] == [[1], [2], [1], [2]]
    assert len(reads) == 1
    path.write_text("a,b\n3,4\n")
    os.utime(path, ns=(0, 1))
    assert series(path, "a", slots=1)[0] == [3]


@pytest.mark.parametrize("name", ["2024-03-25_2024-04-14", "2024-10-21_2024-11-03"])
def test_smard_prices_come_row_for_row_through_the_clock_change(series, name):
    path = needs.public_data(f"prices/smard_day_ahead_{name}.csv")
    rows = list(csv.reader(path.read_text(encoding="utf-8-sig").splitlines(), delimiter=";"))[1:]
    day = date.fromisoformat(name[:10])
    values, _ = series(path, "Deutschland", slots=len(rows), how=PRICE, day=day)
    assert values == pytest.approx([float(row[2].replace(",", ".")) / 1000 for row in rows])


@pytest.mark.parametrize(
    ("name", "column", "day", "rows_a_slot", "factor"),
    [
        ("ausgrid_customer12_2011-12", "GG", date(2011, 12, 5), 2, 1),
        ("wpd_demand_2018-02-12_2018-03-11", "demand_MW", date(2018, 3, 1), 2, 1000),
        ("wpd_weather_2018-02-12_2018-03-11", "temp_location1", date(2018, 3, 1), 1, 1),
    ],
)
def test_public_load_and_weather(series, name, column, day, rows_a_slot, factor):
    path = needs.public_data(f"homes/{name}.csv")
    rows = csv.DictReader(path.read_text().splitlines())
    raw = [float(row[column]) for row in rows if next(iter(row.values())).startswith(str(day))]
    hours = [sum(raw[at : at + rows_a_slot]) for at in range(0, len(raw), rows_a_slot)]
    values, _ = series(path, column, slots=24, how=POWER, day=day)
    assert values == pytest.approx([factor * total / rows_a_slot for total in hours])
