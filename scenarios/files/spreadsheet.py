"""Writing CSV that is safe to open in a spreadsheet."""

import csv
import io
import unicodedata
from collections.abc import Iterable
from datetime import datetime
from typing import Any

FORMULA_SIGNS = ("=", "+", "-", "@")


def csv_text(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(map(_cell, row) for row in (header, *rows))
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, datetime):
        return value.isoformat()
    if not isinstance(value, str):
        return value
    # In many countries a spreadsheet splits at semicolons, so each part may become a cell.
    plain = "".join(each if each.isprintable() else " " for each in value)
    return ";".join("'" * _is_formula(part) + part for part in plain.split(";"))


def _is_formula(text: str) -> bool:
    return unicodedata.normalize("NFKC", text).lstrip(' "').startswith(FORMULA_SIGNS)
