"""Which columns hold times, alone or in pairs, and whether each is a start or an end."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import numpy as np

from peerwatt.scenarios.tables import date_parts
from peerwatt.scenarios.tables.stamps import DAY, ZONE_HOURS, parse_stamp, split_span, with_colons
from peerwatt.scenarios.tables.table import Column, Table, is_missing, words

_START = re.compile(
    r"start\w*|begin\w*|arriv\w*|from|von|fra|van|connect(ion|ed)?|plug(ged)?in|in|ankunft"
    r"|anfang|debut|début|inicio|inizio|created|\w+(beginn|start)"
)
_END = re.compile(
    r"end(e|ed|ing|time|date|zeit\w*|datum)?|stop\w*|depart\w*|to|until|bis|til|tot|out|unplug\w*"
    r"|disconnect\w*|plug(ged)?out|abfahrt|fin|fine|finish\w*|slutt?|eind\w*|he|ladeende"
)
_TIME_WORD = re.compile(r"\w*(time|stamp|date|datum|zeit)\w*|epoch|unix|utc|dato|fecha|tid")
_PERHAPS_TIME_WORD = re.compile(r"ts|t|data|day")
PERIOD_WORD = re.compile(r"hours?|hr|he|stunde|heure|hora|ora|uur|time|period[eo]?|interval|sp")
_READING_WORD = re.compile(r"\w*meter\w*|zähler\w*|reading|[km]?wh?|id")  # as in `MeterStart`
DURATION_WORD = re.compile(r"duration|\w*dauer|dur[eé]e|varighet|duur|dwell|elapsed")
_WHEN_WORD = re.compile(r"(local|utc|date)?(time|stamp|timestamp)|date|datum|zeit\w*|epoch|hour")
_DATE_WORD = re.compile(r"date|datum|dato|fecha")
_TIME_SHAPE = re.compile(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d{2}|\d{4}-W\d|Date\(")
# With an exponent it needs ten digits, since a spreadsheet's 1.70407E+12 has lost the time.
_LONG_NUMBER = re.compile(r"\d{5,19}([.,]\d+)?|\d[.,]\d{9,}[eE]\+?(09|9|1\d)", re.A)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_WIDEST = 200  # only this many columns are searched for times; a file may have one per home
_NEARLY_ALL = 0.9  # the share of cells that must fit a period column, which allows a few faults
# Recognising an unnamed period column takes this many steps within a date, in this many rows.
_COUNTING_STEPS, _COUNTING_ROWS = 20, 100
_SPAN_SAMPLE = 24  # cells tried as spans such as `10:00-11:00`
_OFFSETS_IN_A_ZONE = 2  # summer and winter; more distinct values are span ends, not UTC offsets
_LONGEST_SPAN = 3600  # seconds; with only two ends, a longer span is read as a UTC offset
_FIRST_SERIAL, _LAST_SERIAL = 30_000, 80_000  # a spreadsheet's day numbers from 1982 to 2119
_FIRST_UNIX, _LAST_UNIX = 6e8, 4e9  # 1989 to 2096, so only one of s, ms, µs and ns can fit


@dataclass(frozen=True)
class TimeColumn(Column):
    kind: str = "moment"  # or "date", "clock" (a time of day), "period" (a number within the day)
    dates: Column | None = None  # the column that holds the date of a clock or a period
    span_end: bool = False
    yearless: bool = False  # its dates are of any year, and have been given one

    @property
    def label(self) -> str:
        return f"{self.dates.name!r} + {self.name!r}" if self.dates else repr(self.name)

    @property
    def role(self) -> str | None:
        return "end" if self.span_end else role_of(self.name)

    @property
    def dated(self) -> bool:
        return self.dates is not None or self.kind in ("moment", "date")


def says(column: Column, pattern: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(word) for word in words(column.name))


def names_a_time(column: Column) -> bool:
    return says(column, _TIME_WORD) or date_parts.part_of(column) is not None


def unread_time_column(table: Table, value: Column, dates_only: bool) -> Column | None:
    """A column that seems to say when each row is, though no time was found in it."""
    for column in table.columns[:_WIDEST]:
        sample = column.sample
        if column is value or len(set(sample)) < 2 or says(column, DURATION_WORD):
            continue
        shaped = 2 * sum(bool(_TIME_SHAPE.search(cell)) for cell in sample) > len(sample)
        dated = date_parts.part_of(column) in ("year", "month", "day", "day of year")
        named = dated or says(column, _DATE_WORD if dates_only else _WHEN_WORD)
        if dates_only and _classify(column, False):
            continue
        if shaped or (named and not _counts_rows(column)):
            return column
    return None


def _counts_rows(column: Column) -> bool:
    """Such as 0, 0.25, 0.5 or `slot 1`, `slot 2`. Words alone only label the rows, too."""
    found = [re.findall(r"[0-9]{1,18}(?:[.,][0-9]+)?", cell) for cell in column.cells]
    if not any(found):
        return True
    if any(len(each) != 1 for each in found):
        return False
    numbers = np.array([float(each[0].replace(",", ".")) for each in found])
    step = numbers[1] - numbers[0]
    # Hours may go round the clock, and then say no more than the order of the rows does.
    steps = np.diff(numbers) % 24 if step < 24 else np.diff(numbers)
    return bool(step > 0 and numbers[0] <= max(step, 24) and np.allclose(steps, step, rtol=0.05))


def find_time_columns(table: Table) -> list[TimeColumn]:
    in_parts = _times_in_parts(table)
    found = _search(table, in_parts, lambda _: not table.has_header)
    return found if any(each.dated for each in found) else _search(table, in_parts, _runs_like_time)


def _runs_like_time(column: Column) -> bool:
    """Whatever its name, its numbers are in order and each could be a time."""
    if says(column, _READING_WORD) or len(set(column.sample)) < 2:
        return False
    texts = [_number_as_text(cell, serial=False) for cell in column.sample]
    return sorted(texts) in (texts, texts[::-1]) and all(map(parse_stamp, texts))


def _search(
    table: Table, in_parts: list[TimeColumn], trust_numbers: Callable[[Column], bool]
) -> list[TimeColumn]:
    found = list(in_parts)
    for column in table.columns[:_WIDEST]:
        if found and date_parts.part_of(column) and found[-1].kind != "date":
            continue
        if found and _counts_within_days(column, found[-1]):
            found.append(TimeColumn(column.name, column.cells, "period"))
        elif found and found[-1].kind in ("moment", "clock") and _holds_zones(column):
            pairs = zip(found[-1].cells, column.cells, strict=True)
            found[-1] = replace(found[-1], cells=[f"{time} {zone}".strip() for time, zone in pairs])
        elif not says(column, DURATION_WORD):
            found += _classify(column, trust_numbers(column))
    return _pair_with_dates(found)


def named_time_columns(table: Table, name: str) -> list[TimeColumn]:
    """The user's choice, `column` or `date column+time column`. A span gives its two ends."""
    is_one = any(column.name == name for column in table.columns)
    chosen = [table.column(part.strip()) for part in ([name] if is_one else name.split("+", 1))]
    found = []
    for column in chosen:
        if not (kinds := _classify(column, trust_numbers=True, chosen=True)):
            example = f", such as {column.sample[0]!r}" if column.sample else ""
            raise table.error(f"the cells of {column.name!r} are not dates or times{example}")
        found += kinds
    found = _pair_with_dates(found)
    if len(chosen) == 1:  # the table may still have a date or time column that pairs with it
        whole = find_time_columns(table)
        halves = [each for each in whole if each.dates and found[0].name == each.name]
        halves = halves or [c for c in whole if c.dates and c.dates.name == found[0].name]
        if halves and len(found) == 2:
            return [each for each in whole if each.name in (found[0].name, found[1].name)]
        return halves[:1] or found
    return found


def role_of(name: str) -> str | None:
    for role, pattern in (("end", _END), ("start", _START)):
        # "in" is a role in `plug_in`, but not in `time in UTC`.
        name_words = [word for word in words(name)[:-1] if word != "in"] + list(words(name)[-1:])
        if any(pattern.fullmatch(word) for word in name_words):
            return role
    return None


def _classify(column: Column, trust_numbers: bool, chosen: bool = False) -> list[TimeColumn]:
    sample = column.sample
    if not sample:
        return []
    if sum(bool(_LONG_NUMBER.fullmatch(cell)) for cell in sample) > len(sample) / 2:
        named = says(column, _TIME_WORD) or role_of(column.name) is not None
        hinted = (named or says(column, _PERHAPS_TIME_WORD)) and not says(column, _READING_WORD)
        if not (trust_numbers or hinted):
            return []
        # A spreadsheet's day numbers look like any load in MW, so they need a clear name.
        filled = sum(not is_missing(cell) for cell in column.cells)
        column = Column(
            column.name, [_number_as_text(cell, named or chosen) for cell in column.cells]
        )
        sample = column.sample
        if sum(not is_missing(cell) for cell in column.cells) < filled / 2:
            return []
    if (chosen or says(column, _TIME_WORD)) and (clocks := with_colons(column.cells)):
        return [TimeColumn(column.name, clocks, "clock")]
    if _holds_spans(sample):
        ends = [split_span(cell) or (cell, "") for cell in column.cells]
        starts = _classify(Column(column.name, [start for start, _ in ends]), False)[:1]
        stops = _classify(Column(column.name, [end for _, end in ends]), False)[:1]
        return [
            *(TimeColumn(f"{each.name} (start)", each.cells, each.kind) for each in starts),
            *(TimeColumn(f"{e.name} (end)", e.cells, e.kind, span_end=True) for e in stops),
        ]
    stamps = [stamp for cell in sample if (stamp := parse_stamp(cell))]
    if 2 * len(stamps) >= len(sample) > 0:
        if 2 * sum(bool(stamp.dates) for stamp in stamps) < len(stamps):
            return [TimeColumn(column.name, column.cells, "clock")]
        timed = any(stamp.seconds or stamp.zone for stamp in stamps)
        return [TimeColumn(column.name, column.cells, "moment" if timed else "date")]
    if 2 * sum(bool(parse_stamp(cell)) for cell in date_parts.with_a_year(sample)) > len(sample):
        return [TimeColumn(column.name, date_parts.with_a_year(column.cells), yearless=True)]
    numbered = sum(period_number(cell) is not None for cell in sample) > _NEARLY_ALL * len(sample)
    if numbered and (chosen or says(column, PERIOD_WORD)):
        return [TimeColumn(column.name, column.cells, "period")]
    return []


def period_number(cell: str) -> int | None:
    """`7`, `H7`, or `2B` for the repeated hour."""
    match = re.fullmatch(r"(?:HE? ?)?(\d{1,3})(?:[.,]0+)?[ABXab*]?", cell, re.A)
    return int(match[1]) if match else None


def _counts_within_days(column: Column, dates: TimeColumn) -> bool:
    """A column that counts in ones within each date is the hour or period, whatever its name."""
    if dates.kind != "date":
        return False
    rows = list(zip(dates.cells[:_COUNTING_ROWS], map(period_number, column.cells), strict=False))
    steps = [
        abs(late - early)
        for (day, early), (next_day, late) in pairwise(rows)
        if day == next_day and early is not None and late is not None
    ]
    return len(steps) >= _COUNTING_STEPS and steps.count(1) > _NEARLY_ALL * len(steps)


def _holds_zones(column: Column) -> bool:
    return bool(column.sample) and all(cell.lower() in ZONE_HOURS for cell in column.sample)


def _holds_spans(sample: list[str]) -> bool:
    head = sample[:_SPAN_SAMPLE]
    spans = [span for cell in head if (span := split_span(cell))]
    if 2 * len(spans) <= len(head):
        return False
    if not all(stamp and stamp.zone for stamp in map(parse_stamp, head)):
        return (
            not any(parse_stamp(cell) for cell in head)
            or len({e for _, e in spans}) > _OFFSETS_IN_A_ZONE
        )
    # In `2024-01-01 10:00-11:00` the end could be a UTC offset, but an offset would not advance.
    lengths = Counter(
        ((last.seconds or 0) - (first.seconds or 0)) % DAY
        for start, end in spans
        if (first := parse_stamp(start)) and (last := parse_stamp(end))
    )
    ends = {end for _, end in spans}
    return len(ends) > _OFFSETS_IN_A_ZONE or (
        len(ends) == _OFFSETS_IN_A_ZONE and len(lengths) == 1 and max(lengths) <= _LONGEST_SPAN
    )


def _number_as_text(cell: str, serial: bool) -> str:
    """As ISO text: Unix time (s to ns), `20240131` with or without a time, or a serial day."""
    if not _LONG_NUMBER.fullmatch(cell):
        return cell
    if re.fullmatch(r"(199|20\d)\d[01]\d[0-3]\d([0-2]\d([0-5]\d){0,2})?", cell):
        return f"{cell[:8]}T{cell[8:].ljust(6, '0')}"
    number = float(cell.replace(",", "."))
    if serial and _FIRST_SERIAL < number < _LAST_SERIAL:
        return (_SPREADSHEET_EPOCH + timedelta(seconds=round(number * DAY))).isoformat()
    for per_second in (1, 1e3, 1e6, 1e9):
        if _FIRST_UNIX < number / per_second < _LAST_UNIX:
            return (_EPOCH + timedelta(seconds=number / per_second)).isoformat()
    return ""


def _times_in_parts(table: Table) -> list[TimeColumn]:
    """Parts that only repeat a date or a time that is there in full are left out."""
    firsts = (
        parse_stamp(cell) for column in table.columns[:_WIDEST] for cell in column.sample[-1:]
    )
    stamps, parts, found = [stamp for stamp in firsts if stamp], date_parts.parts_of(table), []
    if not any(stamp.dates for stamp in stamps):
        if joined := date_parts.joined_date(parts):
            found.append(TimeColumn(joined.name, joined.cells, "date", yearless=joined.yearless))
        elif joined := date_parts.hours_of_a_year(parts):
            return [TimeColumn(joined.name, joined.cells, yearless=True)]
    if not any(stamp.seconds for stamp in stamps) and (joined := date_parts.joined_clock(parts)):
        found.append(TimeColumn(joined.name, joined.cells, "clock"))
    return found


def _pair_with_dates(found: list[TimeColumn]) -> list[TimeColumn]:
    kinds = {each.kind for each in found}
    dates = [each for each in found if each.kind == "date"]
    paired, used = [], set()
    for index, each in enumerate(found):
        if each.kind == "period" and kinds & {"moment", "clock"}:
            continue  # redundant, as another column has the full time
        if each.kind in ("clock", "period"):
            before = [other for other in reversed(found[:index]) if other.kind == "date"]
            own = [other for other in dates if other.role == each.role]
            partners = [found[index - 1]] if each.span_end and found[index - 1].dated else []
            partner = next(iter(partners + own + before + dates), None)
            if partner:
                used.add(partner.name if partner.kind == "date" else "")
                each = replace(each, dates=partner, yearless=partner.yearless)
        paired.append(each)
    return [each for each in paired if each.name not in used]
