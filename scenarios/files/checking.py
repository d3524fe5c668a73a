"""From parsed TOML or JSON to typed tables, with errors that name the place and the cause."""

import difflib
import json
import math
import re
import tomllib
import typing
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.files.text import read_text

LARGEST_NUMBER = 1e12
T = TypeVar("T")
Document = dict[str, Any]  # a table as TOML or JSON gives it, not yet checked

_PLAIN_WORDS = {
    "`": "",
    "Invalid RFC3339 encoded datetime": "expected a date-time such as 2026-01-05T18:00:00+01:00",
    "Expected": "expected",
    "float": "a number",
    "int": "a whole number",
    "str": "text",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
    "datetime": "a date-time",
    " | null": "",
    " | ": " or ",
    "Invalid enum value": "unknown value",
}
_PLAIN = re.compile(
    "|".join(rf"\b{word}\b" if word.isalpha() else re.escape(word) for word in _PLAIN_WORDS)
)
_MAX_DEPTH = 20  # of nested tables and lists, which are checked recursively
_SIMILAR_ENOUGH = 0.5  # difflib's similarity from which a name is offered as "did you mean"
_NAMES_LISTED = 20  # keeps an error short when many names are valid


@contextmanager
def within(place: object) -> Iterator[None]:
    """Put `place` in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def read_document(path: Path, newest_format: int) -> dict[str, Any]:
    """Parse TOML, or JSON if the suffix is `.json`, and check the file's `format` number."""
    text = read_text(path)
    with within(path):
        is_json = path.suffix.lower() == ".json"
        try:
            document = _from_json(text) if is_json else tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"not valid {'JSON' if is_json else 'TOML'}: {error}") from None
        check_format(document, newest_format)
    return dict(document)


def check_format(document: Any, newest: int) -> None:
    if not isinstance(document, dict):
        raise InputError("expected a table of keys at the top")
    number = document.get("format")
    if number is None:
        raise InputError(f"format: missing; the file must say format = {newest}")
    if type(number) is not int or not 1 <= number <= newest:
        known = "format 1" if newest == 1 else f"formats 1 to {newest}"
        raise InputError(f"format: this peerwatt reads {known}, not {number!r}")


def _from_json(text: str) -> Any:
    document = json.loads(text, object_pairs_hook=_once_each)
    if "\\ud" in text or "\\uD" in text:
        try:
            json.dumps(document, ensure_ascii=False).encode()
        except UnicodeEncodeError as error:
            raise ValueError(f"{error.object[error.start]!a} is only half a character") from None
    return document


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} appears twice")
        table[key] = value
    return table


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    names = list(known)
    if near := difflib.get_close_matches(str(name).lower(), names, 1, _SIMILAR_ENOUGH):
        return InputError(f"unknown {what} {name!r}; did you mean {near[0]!r}?")
    return InputError(
        f"unknown {what} {name!r}; expected one of {', '.join(names[:_NAMES_LISTED])}"
    )


def check_numbers(value: Any, depth: int = 0) -> None:
    """Refuse huge numbers, and nan and inf, which both TOML and Python's JSON parser allow."""
    if depth > _MAX_DEPTH:
        raise InputError("nested too deeply")
    if isinstance(value, dict):
        for key, item in value.items():
            try:
                check_numbers(item, depth + 1)
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
    elif isinstance(value, list):
        for item in value:
            check_numbers(item, depth + 1)
    elif isinstance(value, int | float) and not abs(value) <= LARGEST_NUMBER:
        finite = isinstance(value, int) or math.isfinite(value)
        raise InputError(f"{value} is {'too large' if finite else 'not a finite number'}")


def convert(raw: Any, kind: type[T]) -> T:
    check_numbers(raw)
    try:
        return msgspec.convert(raw, kind)
    except msgspec.ValidationError as error:
        _diagnose(raw, kind)
        raise InputError(_in_plain_words(error)) from None


def _diagnose(raw: Any, kind: Any) -> None:
    """Raise a better error than msgspec's, if the fault is inside a table."""
    for option in (kind, *typing.get_args(kind)):
        if (
            isinstance(raw, dict)
            and isinstance(option, type)
            and issubclass(option, msgspec.Struct)
        ):
            fields = _fields(option)
            for key in raw:
                if key not in fields:
                    raise unknown("key", key, fields)
            for key, field in fields.items():
                with within(key):
                    if key in raw:
                        convert(raw[key], field.type)
                    elif field.required:
                        raise InputError("missing")
        elif isinstance(raw, list) and typing.get_origin(option) is list:
            for number, item in enumerate(raw, 1):
                with within(f"entry {number}"):
                    convert(item, typing.get_args(option)[0])
        elif isinstance(raw, str) and typing.get_origin(option) is typing.Literal:
            raise unknown("value", raw, typing.get_args(option))


@cache
def _fields(kind: type[msgspec.Struct]) -> dict[str, msgspec.structs.FieldInfo]:
    return {field.encode_name: field for field in msgspec.structs.fields(kind)}


def _in_plain_words(error: msgspec.ValidationError) -> str:
    return _PLAIN.sub(lambda found: _PLAIN_WORDS[found[0]], str(error))
