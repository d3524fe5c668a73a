"""One day of charging sessions as cars that share a connection."""

import math
from datetime import date, timedelta
from pathlib import Path

from peerwatt.protocol.errors import InputError, first_few
from peerwatt.scenarios.importers.imported import Imported, agent_ids, scenario_name, tidy
from peerwatt.scenarios.importers.prices import read_prices
from peerwatt.scenarios.importers.session_columns import ColumnChoices
from peerwatt.scenarios.importers.sessions import read_day
from peerwatt.scenarios.schema import FORMAT, MAX_SLOTS
from peerwatt.scenarios.tables.reader import read_table
from peerwatt.scenarios.tables.series import CsvSeries
from peerwatt.scenarios.tables.table import ReadOptions

_HOUR = timedelta(hours=1)
# The tariff used when there is no price file. It rises by a fixed amount an hour, not over the
# horizon, so that one long stay does not flatten the slope for every car.
_FIRST_PRICE, _HOURLY_RISE = 0.1, 0.005
_SHORTFALL_FACTOR = 10  # times the highest price, so that charging is cheaper than falling short
_ENERGY_NOISE = 1e-9  # kWh; a smaller shortfall is rounding error, and gets no note


def import_sessions(
    path: Path,
    day: date,
    limit: float,
    *,
    max_power: float = 7,
    min_power: float = 0,
    fair: bool = False,
    minutes: int = 30,
    prices: CsvSeries | None = None,
    columns: ColumnChoices | None = None,
    settings: ReadOptions | None = None,
) -> Imported:
    for flag, value in (("--limit", limit), ("--max-power", max_power)):
        if not 0 < value < math.inf:
            raise InputError(f"{flag} must be a positive number of kW, not {value:g}")
    if not 0 <= min_power <= max_power:
        raise InputError(
            f"--min-power must be from 0 to --max-power ({max_power:g}), not {min_power:g}"
        )
    if not 1 <= minutes <= 24 * 60:
        raise InputError(f"--minutes must be from 1 to {24 * 60}, not {minutes}")
    columns = columns or ColumnChoices()
    table = read_table(path, settings or ReadOptions(flag_prefix="--"))
    notes = list(table.notes)
    midnight, sessions = read_day(table, day, columns, notes)
    last = max(session.depart for session in sessions)
    slots = math.ceil((last - midnight) / timedelta(minutes=minutes))
    if slots > MAX_SLOTS:
        raise table.error(
            f"the last car leaves on {last:%Y-%m-%d}, which takes {slots:,} slots, and the limit "
            f"is {MAX_SLOTS:,}; give --minutes {math.ceil(minutes * slots / MAX_SLOTS)} or more"
        )

    if prices is None:
        price = [
            round(_FIRST_PRICE + _HOURLY_RISE * slot * minutes / 60, 7) for slot in range(slots)
        ]
        notes.append(
            f"with no --prices, the price starts at {_FIRST_PRICE} a kWh and rises by "
            f"{_HOURLY_RISE} an hour, so that cars charge early"
        )
    else:
        price = [tidy(each) for each in read_prices(prices, midnight, minutes, slots, notes)]
    shortfall_cost = float(f"{_SHORTFALL_FACTOR * max(map(abs, price)):.2g}") or 1.0
    notes.append(f"energy that is not delivered costs {shortfall_cost:g} a kWh (shortfall_cost)")

    if columns.id:
        cells = table.column(columns.id).cells
        ids = agent_ids((cells[session.row] for session in sessions), notes)
    else:
        ids = [f"car-{number}" for number in range(1, len(sessions) + 1)]
    short = [
        f"{name} ({table.place([session.row])}) by {missing:.3g} kWh"
        for name, session in zip(ids, sessions, strict=True)
        if (missing := session.energy - max_power * (session.depart - session.arrive) / _HOUR)
        > _ENERGY_NOISE
    ]
    if short:
        notes.append(f"even alone, at {max_power:g} kW, these fall short: {first_few(short, 10)}")

    document = {
        "format": FORMAT,
        "name": f"{scenario_name(path)[:40]}-{day}",
        "unit": "kW",
        "horizon": {"slots": slots, "minutes": minutes, "start": midnight},
        "grid": {"import_limit": limit, "price": price} | ({"fair": True} if fair else {}),
        "agent": [
            {
                "id": name,
                "model": "ev",
                "energy": tidy(session.energy),
                "max_power": max_power,
                **({"min_power": min_power} if min_power else {}),
                "arrive": session.arrive,
                "depart": session.depart,
                "shortfall_cost": shortfall_cost,
            }
            for name, session in zip(ids, sessions, strict=True)
        ],
    }
    return Imported(document, notes)
