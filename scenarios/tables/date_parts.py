"""Dates and times that are spread over columns, such as year, month, day, hour and minute."""

import re
from collections.abc import Iterable, Sequence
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
_YEARLESS = re.compile(r"(?P<date>\w{1,9}(?P<mark>[ ./-]) ?\w{1,9})[.,]? +(?P<clock>\d\d?:\d\d.*)")
_LEAP_DAY = re.compile(r"(0?2|f\w+)\W+29|29\W+(0?2|f\w+)", re.I)

Parts = dict[str, list[str]]  # the cells of the year, the month and so on


class Joined(NamedTuple):
    name: str
    cells: list[str]
    yearless: bool = False


def part_of(column: Column) -> str | None:
    return PART_NAMES.get(re.sub(r"[\W_]+", " ", column.name).strip().casefold())


def parts_of(table: Table) -> Parts:
    firsts = {part: column for column in reversed(table.columns) if (part := part_of(column))}
    return {
        part: [re.sub(r"[.,]0+$", "", cell) for cell in column.cells]
        for part, column in firsts.items()
    }


def joined_date(parts: Parts) -> Joined | None:
    years = parts.get("year")
    if "month" in parts and "day" in parts:
        days = [f"{month}-{day}" for month, day in zip(parts["month"], parts["day"], strict=True)]
        years = years or [_any_year(days)] * len(days)
        cells = [f"{_full(year)}-{day}" for year, day in zip(years, days, strict=True)]
        return Joined(
            "year-month-day" if "year" in parts else "month-day", cells, "year" not in parts
        )
    if days_of_year := parts.get("day of year"):
        year = LEAP_YEAR if "366" in days_of_year else COMMON_YEAR
        years = years or [str(year)] * len(days_of_year)
        return Joined("day of year", list(map(_nth_day, years, days_of_year)), "year" not in parts)
    return None


def joined_clock(parts: Parts) -> Joined | None:
    if not {"hour", "minute"} <= parts.keys():
        return None
    pairs = zip(parts["hour"], parts["minute"], strict=True)
    cells = [f"{hour}:{minute:0>2}" for hour, minute in pairs]
    # `min` may be a minimum.
    fitting = sum(bool(re.fullmatch(r"\d\d?:[0-5]\d", cell)) for cell in cells)
    return Joined("hour:minute", cells) if 2 * fitting > len(cells) else None


def hours_of_a_year(parts: Parts) -> Joined | None:
    """From a column that counts all the hours of a year."""
    hours = parts.get("hour", [])
    year = _HOURS_IN.get(len(hours))
    if not (year and hours[0] in ("0", "1")):
        return None
    if hours != [str(int(hours[0]) + k) for k in range(len(hours))]:
        return None
    cells = [f"{_nth_day(str(year), str(k // 24 + 1))} {k % 24}:00" for k in range(len(hours))]
    return Joined("hour of the year", cells, True)


def with_a_year(cells: Sequence[str]) -> list[str]:
    """`Jun 13, 1:00 PM` or `13.06. 13:00` in a year that stands for any. Other cells are empty."""
    found = [_YEARLESS.fullmatch(cell) for cell in cells]
    year = _any_year(each["date"] for each in found if each)
    return [f"{x['date']}{x['mark']}{year} {x['clock']}" if x else "" for x in found]


def _any_year(days: Iterable[str]) -> str:
    return str(LEAP_YEAR if any(map(_LEAP_DAY.fullmatch, days)) else COMMON_YEAR)


def _full(year: str) -> str:
    return year.zfill(4) if len(year) == 2 else year


def _nth_day(year: str, day: str) -> str:
    if not (re.fullmatch(r"(19|2[01])[0-9]{2}", year) and re.fullmatch(r"[0-9]{1,3}", day)):
        return ""
    return (date(int(year), 1, 1) + timedelta(days=int(day) - 1)).isoformat()
