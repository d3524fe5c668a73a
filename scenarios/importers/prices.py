"""Reads an imported day's tariff from a price file, inferring the column and unit if need be."""

import math
import re
from datetime import datetime
from pathlib import Path

import msgspec
import numpy as np

from peerwatt.scenarios.tables.daily import times_of_day
from peerwatt.scenarios.tables.date_parts import part_of
from peerwatt.scenarios.tables.numbers import is_numeric
from peerwatt.scenarios.tables.series import CsvSeries, read_series
from peerwatt.scenarios.tables.source import open_table, read_source
from peerwatt.scenarios.tables.table import Table, list_names
from peerwatt.scenarios.tables.time_columns import find_time_columns, says
from peerwatt.scenarios.tables.units import parse_price_unit

_FLAG_PREFIX = "--price-"
_PRICE = re.compile(r"\w*(price|preis|pris|prijs)\w*|prix|precio|prezzo|tariff?|rate|lmp|rrp|cost")
_MOST_PER_KWH = 3  # prices that all stay below this are per kWh: too low for cents or per MWh
_ROWS_IN_A_DAY = (24, 48, 96)  # hourly, half-hourly or quarter-hourly prices


def read_prices(
    spec: CsvSeries, start: datetime, minutes: float, slots: int, notes: list[str]
) -> list[float]:
    """Each slot's price per kWh. If `spec.column` is empty, the column is inferred."""
    path = Path(spec.csv)
    file = open_table(path, spec.settings(_FLAG_PREFIX))
    table = file.table
    column = str(spec.column) or _price_column(table)
    spec = msgspec.structs.replace(spec, column=column)
    values = read_source(file, spec.source(minutes, has_start=True))
    unit = parse_price_unit(spec.unit) if spec.unit else values.price_unit
    if unit:
        stated = unit.as_price
    elif spec.unit or np.nanmax(np.abs(values.by_row)) >= _MOST_PER_KWH:
        raise table.error(
            f"the unit of {values.name!r} is unclear; give --price-unit EUR/kWh, EUR/MWh or ct/kWh "
            "(any currency will do)"
        )
    else:
        stated = "taken to be per kWh by its size (else --price-unit)"
    timing = f"by the time in {values.time_label}"
    if values.profile is None:
        # Without times, a row's length is known only if the rows make up exactly one day.
        count = len(values.by_row)
        if count not in _ROWS_IN_A_DAY or spec.day:
            raise table.error(
                f"has no column of times, so it must be one day of 24, 48 or 96 prices, with no "
                f"--price-day; it has {count}. --price-time-column names such a column"
            )
        timing = f"as one day in {count} steps from midnight"
    notes.append(f"price: {values.name!r} of {path.name}, {stated}, {timing}")
    if spec.day:
        notes.append(f"prices are those from midnight of {spec.day} on")

    row_minutes = minutes if values.profile else 24 * 60 / len(values.by_row)
    prices, warnings = read_series(
        spec,
        Path(),
        start=start,
        minutes=row_minutes,
        slots=math.ceil(slots * minutes / row_minutes),
        extend=True,
        quantity="price",
        flag_prefix=_FLAG_PREFIX,
    )
    notes += warnings
    if row_minutes != minutes:
        paid = np.append(0, np.cumsum(prices * row_minutes))
        edges = minutes * np.arange(slots + 1)
        prices = np.diff(np.interp(edges, row_minutes * np.arange(paid.size), paid)) / minutes
    return [float(price) for price in prices]


def _price_column(table: Table) -> str:
    if layout := times_of_day(table):
        return layout[1][0][0].name
    times = find_time_columns(table)
    taken = {each.name for each in times} | {each.dates.name for each in times if each.dates}
    numeric = [each for each in table.columns if each.name not in taken and is_numeric(each)]
    numeric = [each for each in numeric if not part_of(each)]
    named = [each for each in numeric if says(each, _PRICE) or parse_price_unit(each.name)]
    candidates = named or numeric
    if len(candidates) == 1:
        return candidates[0].name
    if not candidates:
        raise table.error(f"none of its columns holds prices: {list_names(table.columns)}")
    raise table.error(
        f"the price could be {list_names(candidates, 'or')}; choose with --price-column, for "
        "which the first words of a name are enough"
    )
