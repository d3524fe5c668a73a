"""One cell as a date, a time of day, both, or a span of two. It guesses nothing.

`01/02/2024` keeps both of its readings; the column as a whole decides between them.
"""

import re
import unicodedata
from collections.abc import Sequence
from datetime import date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple

DAY = 86_400
ORDERS = ("dmy", "mdy", "ymd")
YEARS = range(1900, 2200)
_LONGEST = 100  # characters; a longer cell is not tried as a time
_LARGEST_OFFSET = 14 * 60  # minutes; no time zone is further from UTC
_MONTH_LETTERS = 3  # the shortest abbreviation of a month, as in "Jan"
_PIVOT_YEAR = 1970  # a two-digit year is in the hundred years from this one

# English, German, French, Spanish, Italian, Dutch and Scandinavian, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio januari",
    "february februar fevrier febrero febbraio februari",
    "march marz mrz mars marzo maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maggio mei maj",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember decembre diciembre dicembre desember",
)
_WEEKDAY = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|mo|di|mi|do|fr|sa|so|[a-z]+(tag|dag)")
_FILLERS = {"st", "nd", "rd", "th", "of", "de", "at", "um", "kl", "mittwoch"}
ZONE_HOURS = {
    **dict.fromkeys(["z", "utc", "gmt", "wet"], 0),
    **dict.fromkeys(["cet", "mez", "bst", "west"], 1),
    **dict.fromkeys(["cest", "mesz", "eet"], 2),
}
ZONE_HOURS |= {"eest": 3, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "edt": -4}
ZONE_HOURS |= {"est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
_TIME = re.compile(
    r"(?:^|(?<=[ T_,]))(?P<hour>\d\d?)"
    r"(?:(?:[:h]|(?<= \d\d)\.|(?<= \d)\.)(?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?"
    r"|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])\.?m\.?|uhr|h)?"
    rf" ?\(?(?P<zone>{'|'.join(ZONE_HOURS)})?\)?"
    r" ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
    r"(?: ?\[[\w/+-]+\]| [a-z]{3,4})??(?P<year> \d{4})?$",
    re.I | re.A,
)
_RESPELLINGS = [
    (re.compile(r"(\d{8}|\d{4}-\d\d-\d\d)[ _:](\d\d)([0-5]\d)([0-5]\d)?"), r"\1 \2:\3"),
    (re.compile(r"(\d{4}-\d\d-\d\d|\d\d?[A-Za-z]{3}\d{2,4})[:-](\d\d:\d\d.*)"), r"\1 \2"),
]
_SPAN_MARK = re.compile(r" ?[-–—/~] ?| (?:to|bis|til|tot) ")


class Stamp(NamedTuple):
    dates: dict[str, date]  # the date under each order (dmy, mdy, ymd) that is valid; may be empty
    seconds: float | None  # since midnight; a whole day for 24:00
    zone: tzinfo | None


def parse_stamp(cell: str) -> Stamp | None:
    if len(cell) > _LONGEST:
        return None
    for pattern, plain in _RESPELLINGS:
        if odd := pattern.fullmatch(cell):
            cell = odd.expand(plain)
    if re.match(r"\d{8}T\d\d|\d{4}-\d\d-\d\d[T ]\d\d(:|$)", cell) and (stamp := _iso(cell)):
        return stamp
    time = _TIME.search(cell)
    rest = cell[: time.start()].rstrip(" T_,-") + (time["year"] or "") if time else cell
    dates = _dates(rest) if rest else {}
    if time is None or (rest and not dates):
        dates = _dates(cell)
        return Stamp(dates, None, None) if dates else None
    hour, minute = int(time["hour"]), int(time["minute"] or 0)
    second = float((time["second"] or "0").replace(",", "."))
    if time["half"] and hour <= 12:
        hour = hour % 12 + (12 if time["half"] in "pP" else 0)
    seconds = 3600 * hour + 60 * minute + second
    offset = 60 * int(time["hours"] or 0) + int(time["minutes"] or 0)
    if seconds > DAY or minute > 59 or second > 60 or offset > _LARGEST_OFFSET:
        return None
    zone = None
    if time["sign"]:
        zone = timezone(timedelta(minutes=offset if time["sign"] == "+" else -offset))
    elif time["zone"]:
        zone = timezone(timedelta(hours=ZONE_HOURS[time["zone"].lower()]))
    elif re.search(r" (?!uhr)[a-z]{3,4}$", time[0], re.I):
        return None  # a zone that we do not know
    return Stamp(dates, seconds, zone) if dates or time["sign"] != "-" else None  # 10:00-11:00


def split_span(cell: str) -> tuple[str, str] | None:
    """`01.05.2024 10:00 - 11:00`, `10:00-11:00` or `10 - 11` as its two ends."""
    if len(cell) > _LONGEST:
        return None
    hours = re.fullmatch(r"(\d\d?) ?[-–] ?(\d\d?)", cell)
    # Where the clocks change, an hour runs from 01 to 03, or from 02 to 02.
    if hours and (int(hours[2]) - int(hours[1])) % 24 in ((0, 1, 2) if cell[0] == "0" else (1,)):
        return f"{hours[1]}:00", f"{hours[2]}:00"
    marks = [mark for mark in _SPAN_MARK.finditer(cell) if ":" in cell[: mark.start()]]
    # The most even split first, so that the sign of a UTC offset is not taken for the dash.
    for mark in sorted(marks, key=lambda mark: abs(len(cell) - mark.start() - mark.end())):
        ends = cell[: mark.start()], cell[mark.end() :]
        if all((stamp := parse_stamp(end)) and stamp.seconds is not None for end in ends):
            return ends
    return None


def with_colons(cells: Sequence[str]) -> list[str] | None:
    """`0930` as `09:30`, if all are such times. Years and counts have no leading zero."""
    if not all(re.fullmatch(r"([01][0-9]|2[0-4])[0-5][05]", cell) for cell in cells):
        return None
    return [f"{x[:2]}:{x[2:]}" for x in cells] if any(x[0] == "0" for x in cells) else None


def _iso(cell: str) -> Stamp | None:
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        return None
    if moment.year not in YEARS:
        return None
    seconds = 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
    return Stamp(dict.fromkeys(ORDERS, moment.date()), seconds, moment.tzinfo)


@lru_cache(maxsize=4096)
def _dates(text: str) -> dict[str, date]:
    text = re.sub("[年月日년월일]", "-", text)
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text)).lower()
    if not re.fullmatch(r"[a-z0-9 ,./-]+", plain):
        return {}
    numbers = re.findall(r"\d+", plain)
    names = [
        word
        for word in re.findall(r"[a-z]+", plain)
        if word not in _FILLERS and not _WEEKDAY.fullmatch(word)
    ]
    if len(names) == 1 and len(numbers) == 2 and (month := _month(names[0])):
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        return _in_any_order(_date(year, str(month), day))
    if not names and len(numbers) == 1 and len(digits := numbers[0]) == 8:
        return _in_any_order(_date(digits[:4], digits[4:6], digits[6:]))
    if names or len(numbers) != 3:
        return {}
    first, second, third = numbers
    if len(first) == 4:
        return _in_any_order(_date(first, second, third))
    readings = {
        "dmy": _date(third, second, first),
        "mdy": _date(third, first, second),
        "ymd": _date(first, second, third),
    }
    return {order: day for order, day in readings.items() if day}


def _in_any_order(day: date | None) -> dict[str, date]:
    return dict.fromkeys(ORDERS, day) if day else {}


def _month(word: str) -> int | None:
    months = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if any(name.startswith(word) for name in names.split())
    ]
    return months[0] if len(word) >= _MONTH_LETTERS and len(months) == 1 else None


def _date(year: str, month: str, day: str) -> date | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    # Some exports pad a short year with zeros, as in 0015.
    full_year = int(year) if int(year) >= 100 else _PIVOT_YEAR + (int(year) - _PIVOT_YEAR) % 100
    try:
        return date(full_year, int(month), int(day)) if full_year in YEARS else None
    except ValueError:
        return None
