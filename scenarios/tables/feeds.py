"""Prices from a feed: reading its replies, keeping them on disk, and laying them onto slots."""

import hashlib
import json
import os
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.files.atomic import write_atomically
from peerwatt.scenarios.tables.series import CsvSeries
from peerwatt.scenarios.tables.stamps import DAY
from peerwatt.scenarios.tables.units import parse_price_unit

FORMAT = 1
HOUR = 3600.0
DEAREST = 1000.0  # for a kWh, in any currency; more is a fault or a mark for "missing"
KEPT = 3 * DAY  # before the last fetch, so that a last day is there to repeat

PriceSpan = tuple[float, float, float]  # from when until when, and the price of a kWh


class FeedLayout(NamedTuple):
    start: str
    end: str | None
    price: str
    unit: str


# By the key that holds the rows.
LAYOUTS = {
    "unix_seconds": FeedLayout("unix_seconds", None, "price", "EUR/MWh"),  # Energy-Charts
    "data": FeedLayout("start_timestamp", "end_timestamp", "marketprice", "EUR/MWh"),  # aWATTar
    "results": FeedLayout("valid_from", "valid_to", "value_inc_vat", "ct/kWh"),  # Octopus
    "records": FeedLayout("TimeUTC", None, "DayAheadPriceEUR", "EUR/MWh"),  # Energi Data Service
}


class CachedFeed(msgspec.Struct, frozen=True):
    format: int = FORMAT
    prices: list[PriceSpan] = []
    fetched: float = 0.0
    not_before: float = 0.0  # as the feed asked, with Retry-After


def default_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "peerwatt")


def path(cache: Path, spec: CsvSeries) -> Path:
    source = msgspec.json.encode((spec.url, spec.column, spec.unit, spec.where))
    return cache / f"feed-{hashlib.sha256(source).hexdigest()[:16]}.json"


def load(cache: Path, spec: CsvSeries) -> CachedFeed:
    """A cache that cannot be read is empty, and the next fetch replaces it."""
    try:
        cached = msgspec.json.decode(path(cache, spec).read_bytes(), type=CachedFeed)
    except (OSError, msgspec.DecodeError, UnicodeDecodeError):
        return CachedFeed()
    return cached if cached.format == FORMAT else CachedFeed()


def save(cache: Path, spec: CsvSeries, cached: CachedFeed) -> None:
    write_atomically(path(cache, spec), msgspec.json.encode(cached))


def merged(old: CachedFeed, rows: list[PriceSpan], now: float) -> CachedFeed:
    """New rows replace the old ones from their start on."""
    if not (rows := sorted(dict.fromkeys(rows))):
        raise InputError("its reply has no prices")
    if len({start for start, _, _ in rows}) < len(rows):
        raise InputError("it has several prices for one time; pick with where = { PriceArea = … }")
    earlier = [row for row in old.prices if now - KEPT < row[1] <= rows[0][0]]
    return CachedFeed(prices=earlier + rows, fetched=now)


def read_reply(body: bytes, spec: CsvSeries) -> tuple[list[PriceSpan], str | None]:
    """The rows of one page, and the URL of the next."""
    if body.lstrip()[:1] == b"<":
        raise InputError("its reply is a web page, not prices")
    try:
        reply = json.loads(body)
        key = next(key for key in LAYOUTS if isinstance(reply.get(key), list))
    except (ValueError, RecursionError, AttributeError, StopIteration):
        raise InputError(
            "its reply is not the JSON of Energy-Charts, aWATTar, Octopus or Energi Data Service"
        ) from None
    layout = LAYOUTS[key]._replace(price=str(spec.column or LAYOUTS[key].price))
    try:
        records = reply[key]
        if key == layout.start:
            pairs = zip(records, reply[layout.price], strict=True)
            records = [{key: start, layout.price: price} for start, price in pairs]
        rows = list(_rows(records, layout, spec, reply.get("unit")))
    except KeyError as error:
        raise InputError(f"its reply has no field {error}") from None
    except (TypeError, ValueError, AttributeError, OverflowError):
        raise InputError("its reply has a time or a price that cannot be read") from None
    following = reply.get("next")
    return rows, following if isinstance(following, str) else None


def _rows(
    records: list[Any], layout: FeedLayout, spec: CsvSeries, stated: Any
) -> Iterator[PriceSpan]:
    for key, value in (spec.where or {}).items():
        wanted = {str(each).casefold() for each in (value if isinstance(value, list) else [value])}
        records = [each for each in records if str(each[key]).casefold() in wanted]
    starts = np.array([_seconds(each[layout.start]) for each in records])
    steps = np.diff(np.unique(starts))
    # Without an end, a row lasts until the next. Before a hole it lasts as long as the one before.
    lengths = np.minimum(np.append(steps, np.inf), np.append(np.inf, steps)).clip(max=HOUR)
    lengths[:-1] = np.where(steps <= HOUR, steps, lengths[:-1])
    length_of = dict(zip(np.unique(starts).tolist(), lengths.tolist(), strict=False))
    for record, start in zip(records, starts.tolist(), strict=True):
        if (price := record[layout.price]) is None:
            continue
        unit = parse_price_unit(spec.unit or record.get("unit") or stated or layout.unit)
        if unit is None or isinstance(price, bool):
            raise ValueError
        price, end = float(price) * unit.price_factor("kW"), record.get(layout.end)
        end = _seconds(end) if end else start + length_of[start]
        if not (abs(price) < DEAREST and start < end):
            raise ValueError
        yield start, end, price


def _seconds(stamp: Any) -> float:
    """Text with no zone is in UTC. A number counts seconds, or if it is huge, milliseconds."""
    if isinstance(stamp, str):
        moment = datetime.fromisoformat(stamp)
        stamp = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    seconds = float(stamp) / (1000 if stamp > 1e11 else 1)
    if not 0 < seconds < 1e10:
        raise ValueError
    return seconds


def by_slot(
    cached: CachedFeed, spec: CsvSeries, edges: NDArray[np.float64], unit: str
) -> tuple[NDArray[np.float64], int]:
    """The mean price between each two edges, and for how many of the slots the feed has prices.

    A short hole gets the price before it. A longer one, and all after the end, gets that of the
    same time on the last day that has one.
    """
    starts, ends, prices = np.array(cached.prices).T
    first_day = max(int((edges[0] - ends[-1]) // DAY), 0)
    days = DAY * np.arange(first_day, first_day + (edges[-1] - edges[0] + KEPT) // DAY + 2)
    breaks = np.unique(np.append(edges, np.add.outer(np.append(starts, ends), days)))
    breaks = breaks[(breaks >= edges[0]) & (breaks <= edges[-1])]
    times = (breaks[:-1] + breaks[1:]) / 2
    short = np.append(starts[1:] - ends[:-1], np.inf) <= spec.max_gap * HOUR
    reach = np.where(short, np.append(starts[1:], 0), ends)
    values = prices[(np.searchsorted(starts, times, "right") - 1).clip(0)]
    for back in days[::-1]:
        rows = np.searchsorted(starts, times - back, "right") - 1
        values = np.where((rows >= 0) & (times - back < reach[rows]), prices[rows], values)
    integral = np.append(0, np.cumsum(values * np.diff(breaks)))
    means = np.diff(np.interp(edges, breaks, integral)) / np.diff(edges)
    factor = (1000 if unit == "MW" else 1) * (1 if spec.scale is None else spec.scale)
    known_until = reach[starts < edges[-1]].max(initial=0)  # a row far ahead covers nothing
    return means * factor + spec.add, int((edges[1:] <= known_until).sum())
