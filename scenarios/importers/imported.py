"""What every importer returns, and the pieces of a scenario that they share."""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from peerwatt.protocol.errors import first_few
from peerwatt.scenarios.files.checking import Document
from peerwatt.scenarios.schema import FORMAT

_LONGEST_ID = 55  # an id may have 63 characters; the rest is for numbering duplicates


class Imported(NamedTuple):
    document: Document
    notes: list[str]  # how columns and units were interpreted, and what was left out


def agent_ids(names: Iterable[str], notes: list[str]) -> list[str]:
    """Ids that are safe as paths, host names and CSV cells, and differ in more than case."""
    ids, changed = [], []
    taken: set[str] = set()
    twins: dict[str, int] = {}
    for name in names:
        stem = unique = _plain(name) or "agent"
        while unique.lower() in taken:
            twins[stem.lower()] = twins.get(stem.lower(), 1) + 1
            unique = f"{stem}-{twins[stem.lower()]}"
        taken.add(unique.lower())
        ids.append(unique)
        if unique != name:
            changed.append(f"{name!r} is {unique}")
    if changed:
        notes.append(f"made into ids: {first_few(changed, 10)}")
    return ids


def scenario_name(path: Path) -> str:
    return _plain(path.name.split(".")[0]) or "imported"


def _plain(name: str) -> str:
    unaccented = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
    return re.sub(r"[^A-Za-z0-9_.-]+", "-", unaccented).strip("_.-")[:_LONGEST_ID]


def tidy(number: float) -> float:
    """Round off floating-point noise, which would make the file hard to read."""
    return float(f"{number:.12g}") + 0.0


def series(values: Iterable[float]) -> float | list[float]:
    tidied = [tidy(value) for value in values]
    return tidied[0] if len(set(tidied)) == 1 else tidied


def island(
    name: str, slots: int, demand: list[float], plants: dict[str, list[Document]]
) -> Document:
    """Economic dispatch. Each plant also carries an equal part of the demand."""
    share = series(total / len(plants) for total in demand)
    return {
        "format": FORMAT,
        "name": name,
        "unit": "MW",
        "horizon": {"slots": slots, "minutes": 60},
        "grid": {"import_limit": 0, "export_limit": 0},
        "agent": [
            {"id": agent, "device": [*devices, {"model": "load", "power": share}]}
            for agent, devices in plants.items()
        ],
    }
