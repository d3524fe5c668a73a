"""Damaged files give a sound result or an InputError, and never anything else."""

import json
import random
import re
import tomllib
from datetime import date, datetime

import numpy as np
import pytest
import test_exports
from samples import CASE, COMMITMENT, DC_LINE, PRICES, SESSIONS
from test_import_ev import EXPORTS
from test_import_matpower import SAME_CASE
from test_series_times import SPELLINGS, counting
from test_table_layouts import LAYOUTS

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.files.writer import write_scenario
from peerwatt.scenarios.importers.ev import import_sessions
from peerwatt.scenarios.importers.matpower import import_dispatch, import_power_flow
from peerwatt.scenarios.importers.pglib_uc import import_unit_commitment
from peerwatt.scenarios.importers.session_columns import ColumnChoices
from peerwatt.scenarios.loading import load
from peerwatt.scenarios.tables.series import CsvSeries, read_series
from peerwatt.scenarios.tables.table import ReadOptions

DAY = date(2024, 5, 13)
DEBRIS = [
    *"\n\t\"',;:.-+/ []{}()%=#*^0129eTZ\x00\x1f²٣é€\u2028",
    *["", "", "NaN", "Inf", "-Inf", "null", "true", "1e308", "-1e308", "1e-320", "9" * 400, "0"],
    *["0001", "9999", "24:00", "+23:59", "-1", "...", "\\ud800", "[]", "{}", "end", "kWh", "hour"],
]


def damaged(text, rng):
    for _ in range(rng.choice([1, 1, 2, 3, 6])):
        piece = rng.choice([r"[\w.]+|\W", r"\d+|\D+", r".*\n?", r"[\s\S]"])
        pieces = re.findall(piece, text) or [""]
        at, other = rng.randrange(len(pieces)), rng.randrange(len(pieces))
        match rng.randrange(8):
            case 0:
                pieces.insert(at, rng.choice(DEBRIS))
            case 1:
                pieces.insert(at, pieces[other])
            case 2:
                pieces[at], pieces[other] = pieces[other], pieces[at]
            case 3:
                del pieces[min(at, other) : rng.choice([max(at, other), None])]
            case 4:
                debris = rng.choice(DEBRIS)
                pieces = [debris if piece == pieces[at] else piece for piece in pieces]
            case _:
                pieces[at] = rng.choice(DEBRIS)
        text = "".join(pieces)
    return text


def read_as_series(path, rng):
    zone = rng.choice([None, None, "America/Havana"])
    column = rng.choice(["price", "price", 2])
    spec = CsvSeries(path.name, column, timezone=zone, stamps=rng.choice([None, None, "end"]))
    values, _ = read_series(
        spec,
        path.parent,
        start=rng.choice([None, datetime(2024, 5, 13), datetime(2024, 10, 27, 1).astimezone()]),
        minutes=rng.choice([15, 60]),
        slots=3,
        first=rng.choice([0, 0, 100]),
        extend=rng.random() < 0.5,
        quantity=rng.choice(["price", "power"]),
    )
    assert values.shape == (3,) and np.isfinite(values).all()


def read_as_meter(path, rng):
    keys = rng.choice([{}, {"cumulative": True}, {"empty": 0}, {"where": {"2": ["Offtake", 1]}}])
    spec = CsvSeries(path.name, rng.choice(["load", 2]), **keys)
    start = rng.choice([None, test_exports.FIRST, test_exports.FIRST])
    values, _ = read_series(spec, path.parent, start=start, minutes=60, slots=3, quantity="power")
    assert np.isfinite(values).all()


def read_as_sessions(path, rng):
    settings = ReadOptions(timezone=rng.choice([None, "Europe/Oslo"]), flag_prefix="--")
    named = rng.choice(
        [{}, {}, {"arrival": "1", "id": "2"}, {"departure": "2+3"}, {"duration": "2"}]
    )
    return import_sessions(path, DAY, 11, settings=settings, columns=ColumnChoices(**named))


def read_as_prices(path, rng):
    sessions = path.parent / "sessions.csv"
    sessions.write_text(SESSIONS)
    spec = CsvSeries(str(path), "", unit="EUR/MWh", day=rng.choice([None, DAY]))
    return import_sessions(sessions, DAY, 11, prices=spec)


def read_as_case(path, rng):
    areas = rng.choice([0, None, 3])
    return import_dispatch(path) if areas == 0 else import_power_flow(path, areas)


TIMED = [counting(*how, day, 27) for how in SPELLINGS.values() for day in (str(DAY), "2024-10-27")]
HOURS = test_exports.hourly(10)
READERS = {
    "series": (read_as_series, [*LAYOUTS.values(), *TIMED, "from,price\n06:00,3\n22:00,1\n"]),
    "meters": (read_as_meter, [text(HOURS) for text, _ in test_exports.EXPORTS.values()]),
    "prices": (read_as_prices, [PRICES, "0.2\n" * 24, *LAYOUTS.values(), *TIMED[::2]]),
    "sessions": (read_as_sessions, [SESSIONS, *EXPORTS.values()]),
    "matpower": (read_as_case, [CASE + DC_LINE] * 5 + list(SAME_CASE.values())),
    "pglib-uc": (lambda path, _: import_unit_commitment(path), [COMMITMENT]),
}


def survives(reader, seed, folder):
    """Whether the damaged file was accepted."""
    rng = random.Random(seed)
    read, samples = READERS[reader]
    path = folder / f"{seed}.txt"
    text = damaged(rng.choice(samples), rng)
    path.write_bytes(text.encode(rng.choice(["utf-8"] * 5 + ["cp1252", "utf-16"]), "replace"))
    try:
        imported = read(path, rng)
    except InputError as error:
        assert path.name in str(error), f"seed {seed}: the message names no file"
        return False
    if imported:
        json.dumps(imported.document, allow_nan=False, default=str)
        write_scenario(imported.document, folder / "out.toml", "\n".join(imported.notes))
        assert tomllib.loads((folder / "out.toml").read_text("utf-8")) == imported.document
        load(folder / "out.toml")
    path.unlink()
    return True


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("rounds", [80, pytest.param(5000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("reader", READERS)
def test_damaged_files(reader, rounds, tmp_path):
    accepted = sum(survives(reader, seed, tmp_path) for seed in range(rounds))
    assert 0 < accepted < rounds, "the damage must be neither always fatal nor always harmless"
