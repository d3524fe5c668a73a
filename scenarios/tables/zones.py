"""Time zones: named by the user or the file, or inferred from the file's clock changes."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from itertools import pairwise
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from peerwatt.scenarios.tables.table import Column, Table, words

HOUR = timedelta(hours=1)
# One zone for each rule of when the clocks change. Only the rule matters, never the offset.
_RULES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
    "America/Santiago",
)
_ZONE_LABEL = r"time ?zone|zeitzone|tz|(time(stamp)?s?|dates)( are)?( in)?"
_STATED_ZONE = re.compile(
    rf"(?i:({_ZONE_LABEL}))\W{{1,3}}"
    r"(?P<zone>(?i:UTC|GMT)( ?[-+][\d:]+)?|[A-Z]\w+(/[\w+-]+)+)\W*$"
)
_NIGHT_ENDS = 5  # all these zones change their clocks before this hour
_RECENT = 20 * HOUR  # from midnight, this reaches back to just after the last night's clock change


def parse_zone(name: str) -> tzinfo | None:
    if offset := re.fullmatch(r"(?:UTC|GMT)? ?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?", name):
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(size if offset[1] == "+" else -size)
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    try:
        return ZoneInfo(name) if re.fullmatch(r"[\w+-]{1,30}(/[\w+-]{1,30}){0,2}", name) else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def local_zone(table: Table) -> tzinfo | None:
    """The site's zone: the user's setting, or else a `timezone` column, as ACN-Data has."""
    if (name := table.settings.timezone) is not None:
        if (zone := parse_zone(name)) is None:
            raise table.error(
                f"{table.settings.option('timezone', name)} is no time zone; "
                "give a name such as Europe/Oslo, or an offset such as +01:00"
            )
        return zone
    for column in table.columns:
        if is_zone_label(column.name) and len(set(column.sample)) == 1:
            return parse_zone(column.sample[0])
    return None


def header_zone(column: Column) -> tzinfo | None:
    """The zone that a header such as `HourUTC` or `MTU (CET/CEST)` puts its times in."""
    if offset := re.search(r"(?:UTC|GMT) ?[-+]\d\d?(:\d\d)?", column.name):
        return parse_zone(offset[0])
    if column.words & {"cest", "mesz", "cet"}:
        return ZoneInfo("Europe/Berlin")
    return UTC if column.words & {"utc", "gmt"} else None


def is_zone_label(text: str) -> bool:
    return words(text) in (("timezone",), ("time", "zone"), ("tz",))


def written_zone(table: Table, column: Column, local: tzinfo | None) -> tzinfo | None:
    """The zone of this column's times, where they carry none."""
    titled = _title_zone(table)
    # A file in UTC needs the site's zone beside it. Any other zone the user may overrule.
    return header_zone(column) or (titled if titled is UTC else local or titled)


def _title_zone(table: Table) -> tzinfo | None:
    for title in table.titles:
        if "PVGIS" in title.upper():  # it writes only UTC, and does not say so
            return UTC
        if (stated := _STATED_ZONE.search(title)) and (zone := parse_zone(stated["zone"])):
            return zone
    return None


def clock_shift(wall: datetime, zone: tzinfo) -> timedelta:
    """Positive for a time that the clocks skip, negative for one that they show twice."""
    first, second = (wall.replace(tzinfo=zone, fold=fold).utcoffset() for fold in (0, 1))
    return timedelta() if first is None or second is None else second - first


def day_length(day: date, zone: tzinfo) -> timedelta:
    midnight = datetime.combine(day, time(), zone)
    return (midnight + timedelta(days=1)).astimezone(UTC) - midnight.astimezone(UTC)


def rule_of_day(day: date, length: timedelta) -> tzinfo | None:
    return next((zone for zone in map(ZoneInfo, _RULES) if day_length(day, zone) == length), None)


def rule_of_clock(walls: Sequence[datetime], step: timedelta) -> tzinfo | None:
    """A zone whose clocks skip an hour just where these times do, or repeat one where they do."""
    ordered = sorted(walls)
    pairs = list(pairwise(ordered))
    skipped = [early + step for early, late in pairs if late - early == step + HOUR]
    repeated = [early for early, late in pairs if late == early]
    for zone in map(ZoneInfo, _RULES):
        # The whole skipped hour must be the zone's, and no time may fall within it.
        springs = any(
            clock_shift(wall, zone) == clock_shift(wall + HOUR - step, zone) == HOUR
            for wall in skipped
        )
        falls = any(clock_shift(wall, zone) == -HOUR for wall in repeated)
        if step <= HOUR and (springs or falls) and not _any_skipped(ordered, zone):
            return zone
    return None


def _any_skipped(walls: Iterable[datetime], zone: tzinfo) -> bool:
    return any(clock_shift(wall, zone) == HOUR for wall in walls if wall.hour < _NIGHT_ENDS)


def localise(walls: Iterable[datetime], zone: tzinfo) -> list[datetime]:
    """Give naive times this zone. A repeated time is taken as the one after the clocks go back."""
    seen: set[datetime] = set()
    moments = []
    for wall in walls:
        if wall.tzinfo is None:
            moments.append(wall.replace(tzinfo=zone, fold=int(wall.fold or wall in seen)))
            seen.add(wall)
        else:
            moments.append(wall)
    return moments


def fixed(moment: datetime) -> datetime:
    """The same moment with a fixed UTC offset, so that adding hours adds elapsed time."""
    offset = moment.utcoffset()
    return moment if offset is None else moment.replace(tzinfo=timezone(offset), fold=0)


def on_clock_of(wall: datetime, moments: Iterable[datetime]) -> datetime:
    """Give `wall` the UTC offset of the last moment shortly before it, or else of the nearest."""
    by_distance = {moment.replace(tzinfo=None) - wall: moment for moment in moments}
    # Clocks change at night, so the day before is a surer guide than the morning after.
    recent = [distance for distance in by_distance if -_RECENT <= distance <= timedelta()]
    nearest = max(recent) if recent else min(by_distance, key=abs)
    return wall.replace(tzinfo=fixed(by_distance[nearest]).tzinfo)


def later(start: datetime, hours: float, zone: tzinfo | None) -> datetime:
    """The moment so many elapsed hours on, as the zone's clock shows it."""
    moment = fixed(start) + timedelta(hours=hours)
    return fixed(moment.astimezone(zone)) if zone and moment.tzinfo else moment
