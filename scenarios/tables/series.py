"""A scenario's `{ csv = …, column = … }` as one value per slot."""

import csv
from datetime import datetime
from pathlib import Path
from typing import Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.text import read_text


class CsvSeries(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    csv: str
    column: str
    scale: float = 1.0
    encoding: str | None = None


def read_series(
    spec: CsvSeries,
    folder: Path,
    *,
    start: datetime | None,
    minutes: float,
    slots: int,
    first: int = 0,
    extend: bool = False,
    quantity: Literal["price", "power", "other"] = "other",
    unit: str = "kW",
) -> tuple[NDArray[np.float64], list[str]]:
    """The values of slots `first` … `first + slots - 1`, and what the user should know."""
    path = folder / spec.csv
    rows = list(csv.DictReader(read_text(path, spec.encoding).splitlines()))[first : first + slots]
    if len(rows) < slots:
        raise InputError(f"{path}: has too few rows for {slots} slots")
    try:
        return np.array([float(row[spec.column]) * spec.scale for row in rows]), []
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path}: has no column of numbers named {spec.column!r}") from None
