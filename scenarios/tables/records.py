"""JSON as a table: a list of records (ACN-Data), one record a line, or parallel lists."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.tables.table import Column, ReadOptions, Table, check_size, clean

_MAX_DEPTH = 4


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
    records = [dict(_flatten(item, "", _MAX_DEPTH)) for item in items]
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
        titles=[value for _, value in about],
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
        yield name, value
    if not isinstance(value, dict) or not depth:
        return
    plain = {
        key: item
        for key, item in value.items()
        if isinstance(item, list) and item and not isinstance(item[0], dict | list)
    }
    if len({len(item) for item in plain.values()}) == 1:
        rows = zip(*plain.values(), strict=True)
        yield name or ", ".join(plain), [dict(zip(plain, row, strict=True)) for row in rows]
    for key, item in value.items():
        if key not in plain:
            yield from _record_lists(item, key, depth - 1)


def _flatten(value: Any, name: str, depth: int) -> Iterator[tuple[str, str]]:
    if isinstance(value, list) and not name:
        value = {f"column {number}": item for number, item in enumerate(value, 1)}
    if isinstance(value, dict):
        for key, item in value.items() if depth else ():
            yield from _flatten(item, f"{name}.{key}" if name else key or "_", depth - 1)
    elif not isinstance(value, list):
        yield clean(name) or "column 1", "" if value is None else clean(str(value))
