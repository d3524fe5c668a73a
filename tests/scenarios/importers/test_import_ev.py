import json
from datetime import UTC, date, datetime, timedelta, timezone

import needs
import pytest
from samples import PRICES, SESSIONS

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.importers.ev import import_sessions
from peerwatt.scenarios.importers.session_columns import ColumnChoices
from peerwatt.scenarios.tables.series import CsvSeries
from peerwatt.scenarios.tables.table import ReadOptions

DAY = date(2024, 5, 13)
SUMMER = timezone(timedelta(hours=2))
STAYS = [
    (datetime(2024, 5, 13, 8, tzinfo=SUMMER), datetime(2024, 5, 13, 12, 30, tzinfo=SUMMER), 10.5),
    (datetime(2024, 5, 13, 17, 45, tzinfo=SUMMER), datetime(2024, 5, 14, 7, 10, tzinfo=SUMMER), 20),
]


@pytest.fixture
def load(write):
    def load(text, day=DAY, columns=None, prices=None, price_keys=None, minutes=30, **settings):
        document, notes = import_sessions(
            write(text),
            day,
            11,
            minutes=minutes,
            columns=ColumnChoices(**columns or {}),
            settings=ReadOptions(**settings, flag_prefix="--"),
            prices=prices and CsvSeries(str(write(prices)), **{"column": "", **(price_keys or {})}),
        )
        return document, "\n".join(notes)

    return load


def stays(document):
    return [(car["arrive"], car["depart"], car["energy"]) for car in document["agent"]]


def export(header, spell):
    return "\n".join([*filter(None, [header]), *(spell(*stay) for stay in STAYS)]) + "\n"


def test_one_car_for_each_session_that_begins_that_day(load):
    document, notes = load(SESSIONS)
    assert stays(document) == [
        (datetime(2024, 5, 13, 8), datetime(2024, 5, 13, 12, 30), 10.5),
        (datetime(2024, 5, 13, 17, 45), datetime(2024, 5, 14, 7, 10), 20.25),
    ]
    assert document["horizon"] == {"slots": 63, "minutes": 30, "start": datetime(2024, 5, 13)}
    assert document["grid"]["import_limit"] == 11
    price = document["grid"]["price"]
    assert price == sorted(set(price)), "early charging must be cheaper"
    assert document["agent"][0]["shortfall_cost"] == pytest.approx(10 * price[-1], rel=0.05)
    assert "energy: 'delivered (kWh)', in kWh" in notes and "--timezone" in notes


def in_gmt(moment):
    return f"{moment.astimezone(UTC):%a, %d %b %Y %H:%M:%S} GMT"


ACN = json.dumps(
    {
        "_meta": {"site": "depot"},
        "_items": [
            {
                "connectionTime": in_gmt(arrive),
                "disconnectTime": in_gmt(depart),
                "doneChargingTime": in_gmt(arrive + timedelta(hours=1)),
                "kWhDelivered": energy,
                "timezone": "Europe/Oslo",
                "userInputs": [{"kWhRequested": 50, "requestedDeparture": in_gmt(arrive)}],
            }
            for arrive, depart, energy in STAYS
        ],
    }
)
EXPORTS = {
    "acn json": ACN,
    "german": export(
        "Ladebeginn;Ladeende;Kosten;Energie (Wh)",
        lambda a, d, e: f"{a:%d.%m.%Y %R};{d:%d.%m.%Y %R};3,10;{1000 * e:.0f}",
    ),
    "american": export(
        "Start Date,End Date,Transaction Date,Total Duration (hh:mm:ss),Energy (kWh),Fee",
        lambda a, d, e: f"{a:%m/%d/%Y %I:%M %p},{d:%m/%d/%Y %I:%M %p},{d:%F %R},1:00:00,{e},2",
    ),
    "dates beside times": export(
        "Start Date,Start Time,End Date,End Time,Total kWh",
        lambda a, d, e: f"{a:%d/%m/%Y,%R},{d:%d/%m/%Y,%R},{e}",
    ),
    "dates before times": export(
        "StartDate,EndDate,StartTime,EndTime,Energy",
        lambda a, d, e: f"{a:%F},{d:%F},{a:%R},{d:%R},{e}",
    ),
    "one date": export("Date,From,To,kWh", lambda a, d, e: f"{a:%F,%R},{d:%R},{e}"),
    "end without a date": export("Start,End,kWh", lambda a, d, e: f"{a:%F %R},{d:%R},{e}"),
    "span": export("Stay,kWh", lambda a, d, e: f"{a:%F %R} - {d:%F %R},{e}"),
    "date and span": export("Date,Time,kWh", lambda a, d, e: f"{a:%F,%R}-{d:%R},{e}"),
    "utc by header": export(
        "UTCTransactionStart,UTCTransactionStop,TotalEnergy,MaxPower",
        lambda a, d, e: f"{a.astimezone(UTC):%F %T},{d.astimezone(UTC):%F %T},{e},11",
    ),
    "utc by title": export(
        "All times in UTC\n\nStart,Stop,kWh",
        lambda a, d, e: f"{a.astimezone(UTC):%F %T},{d.astimezone(UTC):%F %T},{e}",
    ),
    "epoch": export(
        "id,start,stop,energy_kwh",
        lambda a, d, e: f"1500000000,{a.timestamp()},{d.timestamp()},{e}",
    ),
    "minutes": export(
        "Plug-in,Duration (min),Energy",
        lambda a, d, e: f"{a:%F %R},{(d - a).seconds // 60},{e} kWh",
    ),
    "hours and minutes": export(
        "Start,Charging duration,Total duration,kWh",
        lambda a, d, e: f"{a:%F %R},0:30:00,{d - a},{e}",
    ),
    "plugged and charging": export(
        "Plug in,Charge start,Charge end,Plug out,kWh",
        lambda a, d, e: f"{a:%F %R},{a:%F} 23:00,{a:%F} 23:30,{d:%F %R},{e}",
    ),
    "meter readings": export(
        "Start,Stop,MeterStart,MeterStop,Energy (kWh)",
        lambda a, d, e: f"{a:%F %R},{d:%F %R},45000,{45000 + 1000 * e:.0f},{e}",
    ),
    "no header": export("", lambda a, d, e: f"{a:%F %R}\t{d:%F %R}\t{e}"),
}


@pytest.mark.parametrize("layout", EXPORTS)
def test_exports_of_other_operators(load, layout):
    document, _ = load(EXPORTS[layout], timezone=None if layout == "acn json" else "Europe/Oslo")
    assert stays(document) == STAYS
    assert document["horizon"]["start"].isoformat() == "2024-05-13T00:00:00+02:00"


@pytest.mark.parametrize(
    ("layout", "choices"),
    [
        ("dates before times", {"arrival": "StartDate+StartTime", "departure": "EndTime"}),
        ("dates beside times", {"arrival": "Start Date", "departure": "End Date"}),
        ("span", {"arrival": "Stay"}),
        ("no header", {"arrival": "1", "departure": "2", "energy": "3", "energy_unit": "kWh"}),
        ("hours and minutes", {"duration": "total duration"}),
    ],
)
def test_columns_can_be_named(load, layout, choices):
    assert stays(load(EXPORTS[layout], columns=choices, timezone="+02:00")[0]) == STAYS


def test_utc_without_a_zone_is_said_aloud(load):
    document, notes = load(EXPORTS["epoch"])
    assert document["horizon"]["start"] == datetime(2024, 5, 13, tzinfo=UTC) and "in UTC" in notes


@pytest.mark.parametrize(
    ("rows", "zone"),
    [
        (["30T18:00+01:00", "30T19:00+01:00", "31T09:00+02:00", "31T12:00+02:00"], None),
        (["30T18:00", "30T19:00", "31T09:00", "31T12:00"], "Europe/Oslo"),
    ],
)
def test_a_day_of_23_hours(load, rows, zone):
    text = "start,end,kWh\n" + "2024-03-{},2024-03-{},5\n2024-03-{},2024-03-{},5\n".format(*rows)
    horizon = load(text, date(2024, 3, 31), timezone=zone)[0]["horizon"]
    assert (horizon["start"].isoformat(), horizon["slots"]) == ("2024-03-31T00:00:00+01:00", 22)


def test_every_row_left_out_is_listed_with_its_cause(load):
    document, notes = load(
        SESSIONS
        + "2024-05-13 09:00,NA,1,1,d\n"
        + "2024-05-13 09:00,2024-05-13 08:00,1,1,d\n"
        + "2024-05-13 09:00,2024-05-13 10:00,1,-1,d\n"
        + "2024-05-13 09:00,2042-05-13 10:00,1,1,d\n"
        + "yesterday,2024-05-13 10:00,1,1,d\n"
        + "2024-05-13 09:00,2024-05-13 10:00,1,9,d\n"
    )
    assert len(document["agent"]) == 3
    for line, cause in enumerate(["no departure", "it does not end", "no usable", "it stays"], 6):
        assert f"left out line {line}: {cause}" in notes
    assert "left out line 10: no time" in notes and "car-2 (line 11) by 2 kWh" in notes


def test_ids_from_a_column_are_made_safe_and_distinct(load):
    names = ["=cmd()", "../Émile", "emile", '"a ""b"""', "", "x" * 80]
    text = "start,end,kWh,who\n" + "".join(
        f"2024-05-13 08:00,2024-05-13 09:00,1,{name}\n" for name in names
    )
    document, notes = load(text, columns={"id": "who"})
    ids = [car["id"] for car in document["agent"]]
    assert ids == ["cmd", "Emile", "emile-2", "a-b", "agent", "x" * 55]
    assert "'=cmd()' is cmd" in notes


def test_a_horizon_too_long_to_load_is_refused_at_import(load):
    with pytest.raises(InputError, match="give --minutes 2 or more"):
        load(SESSIONS.replace("05-14 07:10", "05-24 07:10"), minutes=1)


def test_where_keeps_one_site(load):
    assert stays(load(SESSIONS, where=(("station", "c"),), timezone="+2")[0]) == STAYS[:1]


ONE = "2024-05-13 08:00,2024-05-13 09:00"


def test_notes_on_many_cars_name_the_first_few(load):
    rows = (f"{ONE},{10 + k // 2},car {k // 2}\n" for k in range(200))
    notes = load("start,end,kWh,who\n" + "".join(rows), columns={"id": "who"})[1]
    assert notes.count("and 190 more") == 2 and "and 90 more" in notes and len(notes) < 2000


def test_one_record_is_not_mistaken_for_a_wrapper_of_its_own_list(load):
    session = json.loads(ACN)["_items"][0]
    session["userInputs"] *= 2
    assert stays(load(json.dumps([session]))[0]) == STAYS[:1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"start,end,AC kWh,DC kWh\n{ONE},1,2\n", "'AC kWh' or 'DC kWh'; choose with --energy-col"),
        (f"start,end,cost\n{ONE},1\n", "--energy-column"),
        (f"start,end,requested kWh,delivered kWh\n{ONE},1,\n", "'delivered kWh' holds no numbers"),
        (f"start,end,energy\n{ONE},12000\n", "--energy-unit"),
        (f"start,end,energy (kWh)\n{ONE},12000\n", "such as 12000.*--energy-unit"),
        (f"start,end,energy (kW)\n{ONE},7\n", "--energy-unit"),
        (f"a,b,c,kWh\n{ONE},2024-05-13 10:00,1\n", "--arrival-column"),
        ("start,kWh\n2024-05-13 08:00,1\n", "--departure-column"),
        ("start,end,kWh\n2024-05-13,2024-05-14,1\n", "lacks the date or the time of day"),
        ("start,duration,kWh\n2024-05-13 08:00,90,1\n", "hours, minutes or seconds"),
        ("start,end,kWh\n05/06/2024 08:00,05/06/2024 09:00,1\n", "--date-order dmy for 2024-06-05"),
        (f"start,end,kWh\n{ONE}Z,1\n", "--timezone"),
        (SESSIONS.replace("05-1", "06-1"), "nearest day with one is 2024-06-12"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_open_is_asked_for(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text)


def test_prices_are_resampled_and_converted(load):
    document, notes = load(SESSIONS, prices=PRICES)
    assert document["grid"]["price"][8:14] == [-0.0015, -0.0015, 0.0005, 0.0005, 0.0015, 0.0015]
    assert "price: 'price [EUR/MWh]'" in notes and "per MWh" in notes


def test_prices_of_another_day_repeat_when_they_run_out(load):
    document, notes = load(SESSIONS, prices=PRICES, price_keys={"day": date(2024, 5, 14)})
    price = document["grid"]["price"]
    assert price[0] == 0.0195 and price[48:] == price[:15] and "last day repeats" in notes


def test_a_bare_list_of_prices_is_one_day(load):
    document, _ = load(
        SESSIONS, prices="".join(f"0.{10 + hour}\n" for hour in range(24)), minutes=90
    )
    assert document["grid"]["price"][:2] == pytest.approx([0.31 / 3, 0.35 / 3])


def test_a_shortfall_costs_something_even_at_negative_prices(load):
    assert load(SESSIONS, prices="-0.2\n" * 24)[0]["agent"][0]["shortfall_cost"] == 2
    assert load(SESSIONS, prices="0\n" * 24)[0]["agent"][0]["shortfall_cost"] > 0


@pytest.mark.parametrize(
    ("prices", "keys", "cause"),
    [
        (PRICES.replace(" [EUR/MWh]", ""), {}, "--price-unit"),
        (PRICES, {"unit": "EUR"}, "--price-unit"),
        (PRICES.replace(".2024", ".2023"), {}, "--price-day 2023-05-13"),
        (PRICES, {"day": date(2024, 6, 1)}, "runs from 2024-05-13 00:00 to 2024-05-15 00:00"),
        ("time,north,south\n2024-05-13 00:00,1,2\n", {}, "'north' or 'south'.*--price-column"),
        ("0.2\n" * 30, {}, "24, 48 or 96 prices"),
        ("2e11\n" * 24, {"unit": "EUR/kWh"}, "too large"),  # ten times this would not load
    ],
    ids=range(7),
)
def test_what_a_price_file_leaves_open_is_asked_for(load, prices, keys, cause):
    with pytest.raises(InputError, match=cause):
        load(SESSIONS, prices=prices, price_keys=keys)


def test_a_caltech_day():
    path = needs.public_data("ev/acn_caltech_2019-05_2019-07.csv")
    rows = [row.split(",") for row in path.read_text().splitlines() if row.startswith("2019-06-11")]
    document, _ = import_sessions(path, date(2019, 6, 11), 50)
    moment = datetime.fromisoformat
    assert stays(document) == [
        (moment(r[0]), moment(r[1]), pytest.approx(float(r[3]))) for r in rows
    ]
    assert document["horizon"]["start"].isoformat() == "2019-06-11T00:00:00-07:00"


def test_a_norwegian_day_with_missing_departures():
    path = needs.public_data("ev/norway_residential_2019-12_2020-01.csv")
    rows = [row.split(";") for row in path.read_text().splitlines()]
    rows = [row for row in rows if row[5].startswith("17.12.2019") and row[7] != "NA"]
    document, notes = import_sessions(path, date(2019, 12, 17), 50)
    assert [car["energy"] for car in document["agent"]] == [
        float(row[9].replace(",", ".")) for row in rows
    ]
    assert any("no departure" in note for note in notes)
