"""Dates and times that are spread over columns, such as year, month, day, hour and minute."""

import re
from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

from peerwatt.scenarios.tables.table import Column, Table

_PARTS = {
    "year": "year yr yyyy jahr année annee año anno jaar år",
    "month": "month mo mon mm monat mois mes mese maand måned",
    "day": "day dy dd tag jour día dia giorno dag",
    "day of year": "doy",
    "hour": "hour hr hh stunde heure hora ora uur",
    "minute": "minute min minuto minuut",
}
PART_NAMES = {name: part for part, names in _PARTS.items() for name in names.split()}
PART_NAMES |= {"day of year": "day of year", "day of month": "day", "hour of day": "hour"}
# Dates without a year are given one of these, so that 29 February is there only if it is needed.
COMMON_YEAR, LEAP_YEAR = 2001, 2004
_HOURS_IN = {8760: COMMON_YEAR, 8784: LEAP_YEAR}


class Joined(NamedTuple):
    name: str
    cells: list[str]
    yearless: bool = False


def part_of(column: Column) -> str | None:
    return PART_NAMES.get(re.sub(r"[\W_]+", " ", column.name).strip().casefold())


def joined_date(table: Table) -> Joined | None:
    parts = _parts(table)
    years = parts.get("year")
    if "month" in parts and "day" in parts:
        days = [f"{month}-{day}" for month, day in zip(parts["month"], parts["day"], strict=True)]
        leaps = any(re.fullmatch(r"(0?2|feb\w*)-29", day, re.I) for day in days)
        years = years or [str(LEAP_YEAR if leaps else COMMON_YEAR)] * len(days)
        cells = [f"{_full(year)}-{day}" for year, day in zip(years, days, strict=True)]
        return Joined(
            "year-month-day" if "year" in parts else "month-day", cells, "year" not in parts
        )
    if days_of_year := parts.get("day of year"):
        years = years or [str(LEAP_YEAR if "366" in days_of_year else COMMON_YEAR)] * len(
            days_of_year
        )
        return Joined("day of year", list(map(_nth_day, years, days_of_year)), "year" not in parts)
    return None


def joined_clock(table: Table) -> Joined | None:
    parts = _parts(table)
    if not {"hour", "minute"} <= parts.keys():
        return None
    pairs = zip(parts["hour"], parts["minute"], strict=True)
    cells = [f"{hour}:{minute:0>2}" for hour, minute in pairs]
    # `min` may be a minimum.
    fitting = sum(bool(re.fullmatch(r"\d\d?:[0-5]\d", cell)) for cell in cells)
    return Joined("hour:minute", cells) if 2 * fitting > len(cells) else None


def hours_of_a_year(table: Table) -> Joined | None:
    """A column that counts all the hours of one."""
    hours, year = _parts(table).get("hour", ()), _HOURS_IN.get(len(table.lines))
    if not (year and hours and hours[0] in ("0", "1")):
        return None
    if list(hours) != [str(int(hours[0]) + k) for k in range(len(hours))]:
        return None
    cells = [f"{_nth_day(str(year), str(k // 24 + 1))} {k % 24}:00" for k in range(len(hours))]
    return Joined("hour of the year", cells, True)


def _parts(table: Table) -> dict[str, Sequence[str]]:
    return {
        part: [re.sub(r"[.,]0+$", "", cell) for cell in column.cells]
        for column in reversed(table.columns)  # so that the first of two alike stays
        if (part := part_of(column))
    }


def _full(year: str) -> str:
    return year.zfill(4) if len(year) == 2 else year


def _nth_day(year: str, day: str) -> str:
    if not (re.fullmatch(r"(19|2[01])[0-9]{2}", year) and re.fullmatch(r"[0-9]{1,3}", day)):
        return ""
    return (date(int(year), 1, 1) + timedelta(days=int(day) - 1)).isoformat()
