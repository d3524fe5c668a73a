"""A column of text as numbers, with the decimal mark worked out from the whole column."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from peerwatt.scenarios.tables.table import Column, Table

_CURRENCY = r"[€$£¥¢]|EUR|USD|GBP|CHF|[NSD][OEK]K|kr"
_UNIT = rf"(?:(?:{_CURRENCY}|ct|cents?|c|p|[øö]re) ?/? ?)?(?:[kMG]?Wh?)?|°[CF]|%|h|min"
_NUMBER = re.compile(
    rf"(?P<sign>[-+–]?)(?:(?P<currency>{_CURRENCY}) ?(?P<inner_sign>-?))?"
    r"(?P<digits>[.,]?\d(?:[\d.,]|[ '’](?=\d{3}))*)(?P<exponent>e[-+]?\d{1,3})?"
    rf" ?(?P<unit>{_UNIT})",
    re.I | re.A,
)
# `(20.00)`, `$(20.00)` or `20.00-`, perhaps with a unit after it.
_ACCOUNTANTS_MINUS = re.compile(r"([^\d(]*)\( ?([^()]+?) ?\)([^\d]*)|([^-]*\d)[-–]( [^\d]+)?")
_WELL_FORMED = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}(,\d\d)*([, '’]\d{3})+)(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([. '’]\d{3})+)(,\d*)?"),
}
_LONGEST = 60  # characters; a longer cell is not tried as a number
_HUGE = 1e100  # a larger value counts as infinite and its inverse as 0, so that nothing overflows
_COLUMNS_CONSULTED = 50  # bounds the search of a wide file for evidence of the decimal mark


class Numbers(NamedTuple):
    values: list[float | None]  # None where a cell is empty or no number
    unit: str  # the unit written in the cells, or ""


class _Spelled(NamedTuple):
    with_point: float | None  # the value if the point is the decimal mark
    with_comma: float | None
    unit: str


def is_number(cell: str) -> bool:
    return _spell(cell) is not None


def is_numeric(column: Column) -> bool:
    return 2 * sum(map(is_number, column.sample)) >= len(column.sample) > 0


def read_numbers(table: Table, column: Column, notes: list[str]) -> Numbers:
    spelled = [_spell(cell) for cell in column.cells]
    mark = table.settings.decimal or _decimal_mark(table, column, spelled, notes)
    if mark not in (".", ","):
        raise table.error(f"{table.settings.option('decimal')} is '.' or ','")
    units = {each.unit.casefold(): each.unit for each in spelled if each and each.unit}
    values = [
        None if each is None else each.with_point if mark == "." else each.with_comma
        for each in spelled
    ]
    if len(units) > 1:
        raise table.error(f"{column.name!r} mixes the units {' and '.join(units.values())}")
    return Numbers(values, next(iter(units.values()), ""))


def _spell(cell: str) -> _Spelled | None:
    if len(cell) > _LONGEST:
        return None
    match = _NUMBER.fullmatch(cell)
    if match is None and (minus := _ACCOUNTANTS_MINUS.fullmatch(cell)):
        match = _NUMBER.fullmatch("-" + "".join(filter(None, minus.groups())))
    if match is None:
        return None
    sign = "-" if match["sign"] in ("-", "–") or match["inner_sign"] else ""
    with_point, with_comma = (
        _value(sign, match["digits"], match["exponent"] or "", mark) for mark in ".,"
    )
    if with_point is None and with_comma is None:
        return None
    return _Spelled(with_point, with_comma, (match["currency"] or "") + match["unit"])


def _value(sign: str, digits: str, exponent: str, mark: str) -> float | None:
    if not _WELL_FORMED[mark].fullmatch(digits):
        return None
    whole, _, fraction = digits.partition(mark)
    if not whole.isdigit():
        if whole and exponent:
            return None
        whole = re.sub(r"\D", "", whole)
    value = float(f"{sign}{whole}.{fraction}{exponent}")
    return None if abs(value) > _HUGE else value if abs(value) > 1 / _HUGE else 0.0


def _proofs(spelled: Iterable[_Spelled | None]) -> dict[str, int]:
    """For each decimal mark, the first row that parses with that mark and not with the other."""
    proofs: dict[str, int] = {}
    for row, each in enumerate(spelled):
        if each and (each.with_point is None or each.with_comma is None):
            proofs.setdefault("." if each.with_comma is None else ",", row)
    return proofs


def _decimal_mark(
    table: Table, column: Column, spelled: list[_Spelled | None], notes: list[str]
) -> str:
    option = table.settings.option
    ask = f"give {option('decimal', '.')} or {option('decimal', ',')}"
    proofs = _proofs(spelled)
    if len(proofs) == 2:
        point, comma = (
            f"{column.cells[proofs[mark]]!r} ({table.place([proofs[mark]])})" for mark in ".,"
        )
        raise table.error(f"{column.name!r} has two decimal marks, {point} and {comma}; {ask}")
    unsure = (row for row, each in enumerate(spelled) if each and each[0] != each[1])
    row = next(unsure, None)
    if proofs or row is None:
        return next(iter(proofs), ".")
    # The remaining cells look like 1.234, where the mark could separate decimals or thousands.
    cell = column.cells[row]
    mark = "." if "." in cell else ","
    if (mark, table.separator) == (".", ","):
        return mark
    elsewhere = _proofs(
        _spell(each)
        for other in table.columns[:_COLUMNS_CONSULTED]
        if is_numeric(other)
        for each in other.sample
    )
    if len(elsewhere) == 1:
        return next(iter(elsewhere))
    if not elsewhere and (mark == ",") == (table.separator == ";"):
        notes.append(f"took {mark!r} in {cell!r} for the decimal mark; if it is not, {ask}")
        return mark
    raise table.error(f"{mark!r} in {cell!r} could mark decimals or thousands; {ask}", row)
