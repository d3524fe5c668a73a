"""The charging sessions that begin on one day, from an operator's export."""

from collections import defaultdict
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import NamedTuple

from peerwatt.protocol.errors import first_few
from peerwatt.scenarios.importers.session_columns import (
    ColumnChoices,
    read_durations,
    read_energies,
    stay_columns,
)
from peerwatt.scenarios.tables import zones
from peerwatt.scenarios.tables.moments import Moments, read_moments
from peerwatt.scenarios.tables.table import Column, Table
from peerwatt.scenarios.tables.time_columns import TimeColumn, role_of

MAX_STAY = timedelta(days=31)
_MOST_ENERGY = 1e6  # kWh; a session of this much is left out as a faulty reading
_LONGEST_DURATION = 1e4  # hours; above MAX_STAY, but small enough not to overflow a date
_REASONS_NAMED = 5  # keeps the error for a day without sessions short


class Session(NamedTuple):
    row: int
    arrive: datetime
    depart: datetime
    energy: float  # kWh


class Day(NamedTuple):
    midnight: datetime  # without a zone if neither the file nor the user gives one
    sessions: list[Session]


def read_day(table: Table, day: date, choices: ColumnChoices, notes: list[str]) -> Day:
    arrival, end = stay_columns(table, choices, notes)
    zone = zones.local_zone(table)
    arrivals, departures = _read_stays(table, arrival, end, zone, notes)
    energy, energies = read_energies(table, choices, [arrival, end], notes)
    known = [moment for moment in arrivals + departures if moment]
    if len({moment.tzinfo is None for moment in known}) == 2:
        raise table.error("some times have a zone and some have none; give --timezone")

    sessions = []
    left_out: dict[str, list[int]] = defaultdict(list)
    for row, (arrive, depart, kwh) in enumerate(zip(arrivals, departures, energies, strict=True)):
        if arrive is None:
            left_out[f"no time in {arrival.label}"].append(row)
        elif arrive.date() != day:
            continue
        elif depart is None:
            left_out[f"no departure in {end.name!r}"].append(row)
        elif depart <= arrive:
            left_out["it does not end after it begins"].append(row)
        elif depart - arrive > MAX_STAY:
            left_out[f"it stays for more than {MAX_STAY.days} days"].append(row)
        elif kwh is None or not 0 <= kwh < _MOST_ENERGY:
            cell = energy.cells[row][:40]
            left_out[f"no usable number in {energy.name!r} ({cell!r})"].append(row)
        else:
            sessions.append(Session(row, arrive, depart, kwh))
    reasons = [f"left out {table.place(rows)}: {why}" for why, rows in left_out.items()]
    if not sessions:
        raise table.error("; ".join([_no_session(day, arrivals), *reasons[:_REASONS_NAMED]]))
    others = len(arrivals) - len(sessions) - sum(map(len, left_out.values()))
    notes += [*reasons, f"{len(sessions)} sessions begin on {day}, and {others} on other days"]
    sessions.sort(key=lambda session: session.arrive)
    _note_twins(table, sessions, notes)
    return Day(_midnight(day, zone, known, sessions[0].arrive, notes), sessions)


def _read_stays(
    table: Table, arrival: TimeColumn, end: Column, zone: tzinfo | None, notes: list[str]
) -> tuple[Moments, Moments]:
    if not isinstance(end, TimeColumn):
        arrivals = _on_local_clock(table, arrival, read_moments(table, [arrival], notes)[0], zone)
        hours = read_durations(table, end, notes)
        return arrivals, [
            arrive + timedelta(hours=min(max(stay, 0), _LONGEST_DURATION))
            if arrive and stay is not None
            else None
            for arrive, stay in zip(arrivals, hours, strict=True)
        ]
    arrivals, departures = read_moments(table, [arrival, end], notes)
    if end.kind == "clock" and (end.dates is None or role_of(end.dates.name) != "end"):
        departures = list(map(_next_such_time, arrivals, departures))
    arrivals = _on_local_clock(table, arrival, arrivals, zone)
    return arrivals, _on_local_clock(table, end, departures, zone)


def _next_such_time(arrive: datetime | None, clock: datetime | None) -> datetime | None:
    """Date a departure given as a time of day: the arrival's day, or the next if it is earlier."""
    if arrive is None or clock is None:
        return None
    depart = datetime.combine(arrive.date(), clock.time(), arrive.tzinfo)
    return depart + timedelta(days=depart < arrive)


def _on_local_clock(table: Table, column: Column, moments: Moments, zone: tzinfo | None) -> Moments:
    written_in = zones.written_zone(table, column, zone)

    def local(moment: datetime) -> datetime:
        moment = moment if moment.tzinfo else moment.replace(tzinfo=written_in)
        return zones.fixed(moment.astimezone(zone) if zone else moment)

    return [moment and local(moment) for moment in moments]


def _midnight(
    day: date, zone: tzinfo | None, known: list[datetime], first: datetime, notes: list[str]
) -> datetime:
    wall = datetime.combine(day, time())
    if zone is not None:
        notes.append(f"the day is that of the zone {zone}")
        return min(zones.fixed(wall.replace(tzinfo=zone)), first)
    if first.tzinfo is None:
        notes.append(
            "the times have no zone, so they are taken as written and no clock change is counted; "
            "--timezone names the zone"
        )
        return wall
    if all(moment.tzinfo == UTC for moment in known):
        notes.append("the times are in UTC, and so is the day; --timezone names the site's zone")
    midnight = zones.on_clock_of(wall, known)
    return midnight if midnight <= first else wall.replace(tzinfo=first.tzinfo)


def _no_session(day: date, arrivals: Moments) -> str:
    days = sorted({arrive.date() for arrive in arrivals if arrive})
    if day in days or not days:
        return f"no usable session begins on {day}"
    nearest = min(days, key=lambda other: abs(other - day))
    return (
        f"no session begins on {day}; the file runs from {days[0]} to {days[-1]}, "
        f"and the nearest day with one is {nearest}"
    )


def _note_twins(table: Table, sessions: list[Session], notes: list[str]) -> None:
    alike = defaultdict(list)
    for session in sessions:
        alike[tuple(column.cells[session.row] for column in table.columns)].append(session.row)
    if twins := [table.place(rows) for rows in alike.values() if len(rows) > 1]:
        notes.append(
            f"{first_few(twins, 10, '; ')} are the same in every cell; each is kept as a car"
        )
