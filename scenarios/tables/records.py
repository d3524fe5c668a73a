"""JSON as a table: records in a list or one a line, rows, parallel lists, or keys of times."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.tables.stamps import parse_stamp
from peerwatt.scenarios.tables.table import (
    SAMPLE_ROWS,
    Column,
    ReadOptions,
    Table,
    check_size,
    clean,
    number_cell,
)

_MAX_DEPTH = 8
_MAX_TITLES = 200


def parse_json(text: str, path: Path, first_line: int = 1) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        cut_short = not text[error.pos :].strip()
        cause = "the file is cut short" if cut_short else error.msg
        line = first_line + error.lineno - 1
        raise InputError(f"{path}, line {line}: not valid JSON: {cause}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: the JSON is nested too deeply or holds a huge number") from None


def read_records(text: str, path: Path, settings: ReadOptions) -> Table:
    document = _parse_document(text, path)
    found = sorted(_record_lists(document, "", _MAX_DEPTH), key=lambda pair: -len(pair[1]))
    if not found:
        raise InputError(f"{path}: the JSON holds no list of records")
    name, items = found[0]
    check_size(path, len(items), 1)
    records = [
        {key: _text(value, settings.decimal) for key, value in _flatten(item, "", _MAX_DEPTH)}
        for item in items
    ]
    names = list(dict.fromkeys(key for record in records for key in record))
    check_size(path, len(records), len(names))
    others = ", ".join(repr(other) for other, _ in found[1:])
    about = _flatten(document, "", _MAX_DEPTH) if isinstance(document, dict) else iter(())
    return Table(
        path,
        settings,
        [Column(key, [record.get(key, "") for record in records]) for key in names],
        range(1, len(records) + 1),
        separator=",",
        has_header=isinstance(items[0], dict),
        row_noun="record",
        titles=[f"{key}: {_text(value, None)}" for key, value in islice(about, _MAX_TITLES)],
        notes=[f"read the list {name!r}, and left out {others}"] if others else [],
    )


def _parse_document(text: str, path: Path) -> Any:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    if len(lines) > 1 and all(line[0] == "{" and line.rstrip()[-1] == "}" for _, line in lines):
        check_size(path, len(lines), 1)
        return [parse_json(line, path, number) for number, line in lines]
    return parse_json(text, path)


def _record_lists(value: Any, name: str, depth: int) -> Iterator[tuple[str, list[Any]]]:
    if isinstance(value, list) and value:
        wraps = len(value) == 1 and depth and _is_wrapper(value[0])
        inner = list(_record_lists(value[0], name, depth - 1)) if wraps else []
        yield from inner or [(name, value)]
    if not isinstance(value, dict) or not depth:
        return
    if _is_keyed_by_time(value):
        yield name, _by_time({name or "value": value})
        return
    value = _unframed(value)
    if series := {key: item for key, item in value.items() if _is_keyed_by_time(item)}:
        yield name or ", ".join(series), _by_time(series)
    plain = {
        key: item
        for key, item in value.items()
        if isinstance(item, list) and item and not isinstance(item[0], dict | list)
    }
    if len({len(item) for item in plain.values()}) == 1:
        rows = zip(*plain.values(), strict=True)
        yield name or ", ".join(plain), [dict(zip(plain, row, strict=True)) for row in rows]
    for key, item in value.items():
        if key not in plain and key not in series:
            yield from _record_lists(item, key, depth - 1)


def _unframed(value: dict[str, Any]) -> dict[str, Any]:
    """With records for rows beside their `columns` and `index`, as pandas and InfluxDB write."""
    names, index = value.get("columns"), value.get("index")
    if not isinstance(names, list):
        return value
    rest = {key: item for key, item in value.items() if key not in ("columns", "index")}
    tables = {
        key: _named_rows(rows, names, index)
        for key, rows in rest.items()
        if isinstance(rows, list)
        and {len(row) if isinstance(row, list) else None for row in rows} == {len(names)}
    }
    return rest | tables if tables else value


def _named_rows(rows: list[list[Any]], names: list[Any], index: Any) -> list[dict[str, Any]]:
    width = len(names)
    if isinstance(index, list) and len(index) == len(rows):  # last, so the numbers stay
        rows = [[*row, label] for row, label in zip(rows, index, strict=True)]
        names = [*names, "index"]
    # A name that is a number would be taken for a column's number.
    if len({x for x in names if isinstance(x, str) and not x.isdigit()}) < len(names):
        names = [f"column {number}" for number in range(1, width + 1)] + names[width:]
    return [dict(zip(names, row, strict=True)) for row in rows]


def _is_wrapper(item: Any) -> bool:
    """A list's only item may hold the records, as one meter does. With a time, it is one itself."""
    if isinstance(item, list):
        return bool(item) and isinstance(item[0], dict | list)
    return not any(_is_time(str(value)) for _, value in _flatten(item, "", 1))


def _is_time(text: str) -> bool:
    return bool(re.fullmatch(r"[0-9]{9,19}", text) or parse_stamp(text))


def _is_keyed_by_time(value: Any) -> bool:
    keys = list(islice(value, SAMPLE_ROWS)) if isinstance(value, dict) else []
    return bool(keys) and all(map(_is_time, keys))


def _by_time(series: dict[str, dict[str, Any]]) -> list[Any]:
    """One record for each time that any of them has."""
    records: dict[str, dict[str, Any]] = {}
    for name, values in series.items():
        for time, value in values.items():
            alone = isinstance(value, dict) and len(series) == 1
            records.setdefault(time, {"time": time}).update(value if alone else {name: value})
    return list(records.values())


def _flatten(value: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    if name and _is_keyed_by_time(value):
        return
    if isinstance(value, list) and not name:
        value = {f"column {number}": item for number, item in enumerate(value, 1)}
    if isinstance(value, dict):
        for key, item in value.items() if depth else ():
            yield from _flatten(item, f"{name}.{key}" if name else key or "_", depth - 1)
    elif not isinstance(value, list):
        yield clean(name) or "column 1", value


def _text(value: Any, decimal: str | None) -> str:
    if isinstance(value, float):
        return number_cell(value, decimal)
    return "" if value is None else clean(str(value))
