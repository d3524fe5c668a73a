"""Writes a scenario as a file that a person can read and edit."""

import json
import re
import textwrap
from collections.abc import Iterator
from datetime import date, time
from pathlib import Path
from typing import Any

import tomli_w

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.files.atomic import write_atomically

WIDTH = 100
_TABLE_ARRAYS = ("agent", "device", "circuit", "line")


def write_scenario(
    document: dict[str, Any], path: Path, comment: str = "", mode: int = 0o666
) -> None:
    """Write JSON if the suffix is `.json`, else TOML. A reader never sees half a file."""
    plain = _plain(document)
    if path.suffix.lower() == ".json":
        text = json.dumps(plain, indent=1, default=lambda moment: moment.isoformat()) + "\n"
    else:
        text = "\n".join([*_comment_lines(comment), *_table_lines(plain, "")]).lstrip("\n") + "\n"
    try:
        write_atomically(path, text.encode("utf-8", errors="replace"), mode)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


def _plain(value: Any) -> Any:
    """Built-in types only, and no `None`, which TOML cannot represent."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value


def _comment_lines(comment: str) -> Iterator[str]:
    for line in comment.splitlines():
        printable = re.sub(r"[\x00-\x1f\x7f]", " ", line)
        for part in textwrap.wrap(printable, WIDTH - 2, subsequent_indent="  ") or [""]:
            yield f"# {part}".rstrip()
    yield ""


def _table_lines(table: dict[str, Any], prefix: str) -> Iterator[str]:
    sections = {}
    for key, value in table.items():
        is_array = key in _TABLE_ARRAYS and isinstance(value, list) and value
        if (is_array and all(isinstance(item, dict) for item in value)) or (
            isinstance(value, dict) and not prefix
        ):
            sections[key] = value
        else:
            yield from _assignment(key, value)
    for key, value in sections.items():
        name = prefix + _key(key)
        for item in value if isinstance(value, list) else [value]:
            if not prefix:
                yield ""
            yield f"[[{name}]]" if isinstance(value, list) else f"[{name}]"
            yield from _table_lines(item, f"{name}.")


def _assignment(key: str, value: Any) -> Iterator[str]:
    line = f"{_key(key)} = {_inline(value)}"
    if len(line) <= WIDTH or not isinstance(value, list):
        yield line
        return
    yield f"{_key(key)} = ["
    line = "   "
    for item in map(_inline, value):
        if line.strip() and len(line) + len(item) + 2 > WIDTH:
            yield line
            line = "   "
        line += f" {item},"
    yield line
    yield "]"


def _inline(value: Any) -> str:
    """Lay out lists and tables here, since tomli-w would put each number on its own line."""
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, dict):
        pairs = ", ".join(f"{_key(key)} = {_inline(item)}" for key, item in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, date | time):
        return value.isoformat()
    return tomli_w.dumps({"v": value}).removeprefix("v = ").rstrip("\n")


def _key(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")
