"""Which columns of a charging export are the arrival, the departure and the energy."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.tables.numbers import is_numeric, read_numbers
from peerwatt.scenarios.tables.stamps import parse_stamp
from peerwatt.scenarios.tables.table import Column, Table, list_names
from peerwatt.scenarios.tables.time_columns import (
    DURATION_WORD,
    TimeColumn,
    find_time_columns,
    named_time_columns,
    says,
)
from peerwatt.scenarios.tables.units import parse_unit, stated_unit

_WISHED = re.compile(r"request\w*|estimat\w*|expect\w*|plan\w*|target|desired|max\w*|needed")
_CHARGING_ONLY = re.compile(r"done|charging|charge|idle")
_PLUG = re.compile(r"(dis)?connect\w*|(un)?plug\w*|arriv\w*|depart\w*|park\w*|total|session")
_ENERGY = re.compile(r"\w*energ\w*|[km]?wh|consum\w*|verbrauch|\w*menge|forbruk|volume|usage")
_DELIVERED = re.compile(r"deliver\w*|charged|supplied|dispensed|actual|consumed|total")
_NOT_ENERGY = re.compile(r"price|cost|fee|preis|kosten|pris|per|rate|tariff|capacity|soc|meter\w*")
_HOURS_IN = {"h": 1.0, "hr": 1.0, "hrs": 1.0, "hours": 1.0, "s": 1 / 3600, "sec": 1 / 3600}
_HOURS_IN |= {"seconds": 1 / 3600, "min": 1 / 60, "mins": 1 / 60, "minutes": 1 / 60}
_MOST_KWH = 1000  # more than any car takes, so a column of such numbers is in another unit
# A column without a unit is taken for kWh only if its median is a plausible session in kWh.
_LOWEST_MEDIAN_KWH, _HIGHEST_MEDIAN_KWH = 0.1, _MOST_KWH / 5


Kind = TypeVar("Kind", bound=Column)


class ColumnChoices(NamedTuple):
    """The user's choices. A field that is `None` is inferred from the file."""

    arrival: str | None = None
    departure: str | None = None
    duration: str | None = None
    energy: str | None = None
    energy_unit: str | None = None
    id: str | None = None


def stay_columns(
    table: Table, choices: ColumnChoices, notes: list[str]
) -> tuple[TimeColumn, TimeColumn | Column]:
    """The arrival, and either the departure or a duration."""
    found = [each for each in find_time_columns(table) if not says(each, _WISHED)]
    found = [each for each in found if each.kind != "period" and (each.dated or each.role)]
    timed = {each.role for each in found if each.kind != "date"}
    found = [each if each.role in timed - {None} else _at_midnight(each) for each in found]
    found = [each for each in found if each.kind != "date"] or found
    starts = [each for each in found if each.role == "start"]
    ends = [each for each in found if each.role == "end"]
    if not ends and len(found) == 2 and (not starts or starts == found[:1]):
        # The names do not say which is which. A wrong guess shows as stays of negative length.
        starts, ends = found[:1], found[1:]
    if choices.arrival:
        starts = list(map(_at_midnight, named_time_columns(table, choices.arrival)))
        starts, ends = starts[:1], starts[1:] or ends
    if choices.departure:
        ends = [_at_midnight(named_time_columns(table, choices.departure)[-1])]
    arrival = _one(table, starts or (found if len(found) == 1 else []), "arrival")
    if not arrival.dated or arrival.kind in ("date", "period"):
        raise table.error(
            f"{arrival.label} lacks the date or the time of day; name both columns, as in "
            "--arrival-column 'date+time'"
        )
    notes.append(f"arrival: {arrival.label}")
    durations = [each for each in table.columns if says(each, DURATION_WORD)]
    if choices.duration or (durations and not ends):
        chosen = [table.column(choices.duration)] if choices.duration else durations
        duration = _one(table, chosen, "duration")
        notes.append(f"departure: the arrival plus {duration.name!r}")
        return arrival, duration
    departure = _one(table, [each for each in ends if each.label != arrival.label], "departure")
    if departure.kind in ("date", "period"):
        raise table.error(
            f"{departure.label} lacks the time of day; name both columns, as in "
            "--departure-column 'date+time'"
        )
    notes.append(f"departure: {departure.label}")
    return arrival, departure


def _at_midnight(column: TimeColumn) -> TimeColumn:
    """A column whose times are all 00:00 passes for dates. With no other time, they are meant."""
    stamp = parse_stamp(column.sample[0]) if column.sample else None
    written = column.kind == "date" and stamp and stamp.seconds is not None
    return replace(column, kind="moment") if written else column


def read_durations(table: Table, column: Column, notes: list[str]) -> list[float | None]:
    """In hours."""
    clocks = [re.fullmatch(r"(\d{1,5}):(\d\d)(?::(\d\d))?", cell) for cell in column.cells]
    if any(clocks):
        return [
            int(clock[1]) + int(clock[2]) / 60 + int(clock[3] or 0) / 3600 if clock else None
            for clock in clocks
        ]
    numbers = read_numbers(table, column, notes)
    units = {_HOURS_IN[word] for word in {*column.words, numbers.unit} if word in _HOURS_IN}
    if len(units) != 1:
        raise table.error(
            f"{column.name!r} does not say whether it is in hours, minutes or seconds; add that to "
            "its name, or give --departure-column"
        )
    hours = units.pop()
    return [None if value is None else value * hours for value in numbers.values]


def read_energies(
    table: Table, choices: ColumnChoices, times: list[Column], notes: list[str]
) -> tuple[Column, list[float | None]]:
    """In kWh."""
    column = table.column(choices.energy) if choices.energy else _energy_column(table, times)
    numbers = read_numbers(table, column, notes)
    known = sorted(value for value in numbers.values if value is not None)
    if not known:
        raise table.error(f"{column.name!r} holds no numbers; choose with --energy-column")
    unit = stated_unit(table, column, numbers.unit, is_price=False)
    if choices.energy_unit:
        unit = parse_unit(choices.energy_unit)
    typical = known[len(known) // 2] * (unit.size if unit else 1)
    if (
        unit is None
        and not choices.energy_unit
        and _LOWEST_MEDIAN_KWH < typical < _HIGHEST_MEDIAN_KWH
    ):
        notes.append(f"energy: {column.name!r}, taken for kWh by its size (else --energy-unit)")
        return column, numbers.values
    if unit is None or not unit.is_energy or (typical > _MOST_KWH and not choices.energy_unit):
        raise table.error(
            f"the unit of {column.name!r}, with values such as {known[len(known) // 2]:g}, is "
            "unclear; give --energy-unit Wh, kWh or MWh"
        )
    notes.append(f"energy: {column.name!r}, in {unit.name}")
    return column, [None if value is None else value * unit.size for value in numbers.values]


def _energy_column(table: Table, times: list[Column]) -> Column:
    taken = {column.name for column in times}
    numeric = [each for each in table.columns if each.name not in taken and is_numeric(each)]
    named = [each for each in table.columns if says(each, _ENERGY) and not says(each, _NOT_ENERGY)]
    # An empty column of delivered energy must not make us fall back on the requested.
    named = [each for each in named if each in numeric or not each.sample]
    actual = [each for each in named if not says(each, _WISHED)] or named
    candidates = [each for each in actual if says(each, _DELIVERED)] or actual
    if not table.has_header:
        candidates = numeric
    if len(candidates) == 1:
        return candidates[0]
    raise _undecided(table, "energy", candidates)


def _one(table: Table, candidates: list[Kind], what: str) -> Kind:
    # A car can charge for as long as it is plugged in, not only until it was full.
    plugged = [each for each in candidates if says(each, _PLUG) and not says(each, _CHARGING_ONLY)]
    candidates = plugged or candidates
    local = [each for each in candidates if not each.words & {"utc", "gmt"}]
    if len(candidates) == 1 or (len(candidates) == 2 and len(local) == 1):
        return (local or candidates)[0]
    raise _undecided(table, what, candidates)


def _undecided(table: Table, what: str, candidates: Sequence[Column]) -> InputError:
    if candidates:
        return table.error(
            f"the {what} could be {list_names(candidates, 'or')}; choose with --{what}-column"
        )
    return table.error(
        f"no column is clearly the {what}; choose with --{what}-column among "
        f"{list_names(table.columns)}"
    )
