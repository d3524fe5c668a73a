"""A table of text cells, the settings it was read with, and finding its columns by name."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

from peerwatt.protocol.errors import InputError

MAX_ROWS = 1_000_000
MAX_CELLS = 10_000_000
MAX_COLUMNS = 20_000
SAMPLE_ROWS = 200
_RUNS_NAMED = 8
_COLUMNS_NAMED = 20

_MISSING_WORDS = "na n/a n.a. n/e nan nat null none nil - -- --- – — . .. ... ? \\n k.a. missing"
_MISSING = frozenset(["", *_MISSING_WORDS.split()])
_WORD = re.compile(r"(?:[kKMG]Wh|[kMG]W)(?![a-z])|[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+")


@dataclass(frozen=True)
class ReadOptions:
    """The user's settings for a file. A field that is `None` is inferred from the file."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    where: tuple[tuple[str, str | tuple[str, ...]], ...] = ()
    flag_prefix: str | None = None  # "--" or "--price-" on a command line; None in a scenario
    sheet: str | None = None

    def option(self, key: str, value: str | None = None) -> str:
        """A setting as this user would type it, for messages that ask for one."""
        if self.flag_prefix is None:
            return f"the key `{key}`" if value is None else f'{key} = "{value}"'
        flag = self.flag_prefix + key.replace("_", "-")
        if value is None:
            return flag
        return f"{flag} {value}" if re.fullmatch(r"[\w/-]+", value) else f"{flag} '{value}'"

    def number(self, key: str, value: float | str) -> str:
        """The same for a value that a scenario has without quotes."""
        return self.option(key, str(value)).replace('"', "")


@dataclass(frozen=True)
class Column:
    name: str
    cells: Sequence[str]

    @cached_property
    def sample(self) -> list[str]:
        """Filled cells from all along the column: enough to tell what it holds."""
        filled = [cell for cell in self.cells if not is_missing(cell)]
        stride = len(filled) // SAMPLE_ROWS | 1  # odd, so that it does not keep to a few hours
        return filled[::stride]

    @property
    def words(self) -> set[str]:
        return set(words(self.name))


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    settings: ReadOptions
    columns: Sequence[Column]
    lines: Sequence[int]  # where in the file each row is
    separator: str
    has_header: bool = True
    row_noun: str = "line"
    titles: Sequence[str] = ()  # text above or below the table, which may name a unit
    notes: Sequence[str] = ()
    is_sheet: bool = False  # of a workbook, which may hold others
    header_rows: Sequence[Sequence[str]] = ()  # as written; the columns' names are made from them

    def error(self, cause: str, row: int | None = None) -> InputError:
        place = "" if row is None else f", {self.place([row])}"
        return InputError(f"{self.path}{place}: {cause}")

    def place(self, rows: Iterable[int]) -> str:
        return name_lines((self.lines[row] for row in rows), self.row_noun)

    def labels(self, index: int) -> list[str]:
        """The header's cells above this column."""
        return [row[index] for row in self.header_rows if index < len(row)]

    def column(self, wanted: str) -> Column:
        """By its name, its number from 1, the start of its name, or any header cell above it."""
        columns, key = self.columns, words(wanted)
        found = [column for column in columns if column.name == wanted.strip()]
        found = found or [column for column in columns if key and words(column.name) == key]
        if not found and re.fullmatch(r"[1-9]\d{0,5}", wanted) and int(wanted) <= len(columns):
            return columns[int(wanted) - 1]
        if key and not found:
            found = [each for each in columns if words(each.name)[: len(key)] == key]
            found = found or [x for k, x in enumerate(columns) if key in map(words, self.labels(k))]
            # Columns are called this until a file names them.
            found = found or [x for k, x in enumerate(columns, 1) if key == ("column", str(k))]
        if len(found) == 1:
            return found[0]
        if found:
            raise self.error(
                f"{wanted!r} could be {list_names(found, 'or')}; "
                "give the whole name, or the column's number"
            )
        if not self.has_header:
            raise self.error(
                f"has no header, so no column {wanted!r}; "
                f"give the column's number, from 1 to {len(self.columns)}"
            )
        near = difflib.get_close_matches(wanted, [column.name for column in columns], n=1)
        hint = f" (did you mean {near[0]!r}?)" if near else ""
        raise self.error(f"has no column {wanted!r}{hint}; its columns are {list_names(columns)}")


def clean(cell: str) -> str:
    """Without padding, and with full-width digits, hard spaces and real minus signs made plain."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
        cell = re.sub("[\u200b\u200e\u200f]", "", cell)
    cell = cell.strip(" \t\n\x00")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def is_missing(cell: str) -> bool:
    # A spreadsheet's errors all begin with "#": #N/A, #DIV/0!, #WERT!
    return cell.lower() in _MISSING or (cell.startswith("#") and not cell[1:2].isdigit())


@lru_cache(maxsize=2 * MAX_COLUMNS)
def words(name: str) -> tuple[str, ...]:
    """`kWhDelivered` and `delivered_energy (kWh)` as words, so that spelling does not matter."""
    return tuple(word.casefold() for word in _WORD.findall(clean(name)))


def filled_in(cells: Iterable[str]) -> list[str]:
    """An empty cell repeats the one before it, as merged cells do."""
    last = ""
    return [last := cell or last for cell in cells]


def number_cell(value: float, decimal: str | None) -> str:
    """A workbook's or JSON's number as text that reads back the same: `1.234` might be 1234."""
    text = re.sub(r"\.\d{3}$", r"\g<0>0", str(value))
    return text.replace(".", ",") if decimal == "," else text


def list_names(columns: Sequence[Column], conjunction: str = "and") -> str:
    names = [repr(column.name) for column in columns[:_COLUMNS_NAMED]]
    if len(columns) > _COLUMNS_NAMED:
        names.append(f"{len(columns) - _COLUMNS_NAMED} more")
    return f" {conjunction} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def name_lines(lines: Iterable[int], noun: str = "line") -> str:
    """Runs are given as ranges, as in `lines 3, 7-9`. Of many, only the count and the first few."""
    runs: list[list[int]] = []
    for line in sorted(set(lines)):
        if runs and runs[-1][1] == line - 1:
            runs[-1][1] = line
        else:
            runs.append([line, line])
    text = ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in runs[:_RUNS_NAMED])
    if len(runs) > _RUNS_NAMED:
        return f"{sum(high - low + 1 for low, high in runs)} {noun}s ({text}, …)"
    return f"{noun} {text}" if text.isdigit() else f"{noun}s {text}"


def check_size(path: Path, rows: int, columns: int) -> None:
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(
                f"{path}: {count:,} {what} are more than the limit of {limit:,}; "
                "cut out the part you need"
            )
