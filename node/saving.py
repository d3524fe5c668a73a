"""`run --out`: a result on disk."""

import csv
import io
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import Any

from peerwatt.node.files import write_atomically
from peerwatt.protocol.errors import InputError
from peerwatt.protocol.progress import Check
from peerwatt.scenarios.result import Result


def prepare(folder: Path) -> None:
    """Fail before the run, not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made: {error.strerror}") from None


def save(result: Result, folder: Path) -> None:
    table = result.table()
    files = {
        "result.json": result.to_json() + "\n",
        "schedule.csv": _csv(table, zip(*table.values(), strict=False)),
        "trace.csv": _csv(Check._fields, result.trace),
    }
    for name, text in files.items():
        write_atomically(folder / name, text.encode())


def _csv(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows([v.isoformat() if isinstance(v, datetime) else v for v in row] for row in rows)
    return text.getvalue()
