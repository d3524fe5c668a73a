"""The unit that a header, a cell or the user states, and what it is in the scenario's unit."""

import re
from typing import NamedTuple

from peerwatt.scenarios.tables.table import Column, Table, clean, words

_KILO = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "gw": 1e6}
# Odd spellings such as `K Wh`, `kW-h` and `totalkwh`. A missed k would silently give Wh.
_PREFIXED = re.compile(r"(?:(?<![a-z])[kmg][ _-]?w(?:[ _·⋅*-]?h)?(?![a-z])|[kmg]wh)", re.I)
_SPELLED_OUT = re.compile(r"(?<![a-z])(kilo|mega)?[ _-]?watts?(?:[ _-]?(h)ours?)?(?![a-z])", re.I)
_PREFIXES = {"": "", "kilo": "k", "mega": "M"}
_UNIT_WORD = re.compile(r"units?|\w*einheit|uom|unit[eéà]|unidad|eenheid|enhe[td]")
_OF_MEASURE = {"of", "measure", "measurement", "de", "mesure", "energy", "power", "value", "price"}
_OF_MEASURE |= {"consumption", "usage", "quantity", "volume", "reading"}
_CENTS = {"ct", "cts", "c", "cent", "cents", "eurocent", "p", "pence", "øre", "öre", "ore", "rp"}


class Unit(NamedTuple):
    size: float  # in kW, or in kWh
    is_energy: bool
    cents: bool
    name: str

    def price_factor(self, target: str) -> float:
        """From a price per this unit to a price per kWh or MWh."""
        return _KILO[target.lower()] / self.size / (100 if self.cents else 1)

    def factor(self, target: str) -> float:
        return self.size / _KILO[target.lower()]

    @property
    def as_price(self) -> str:
        return f"{'cents ' if self.cents else ''}per {self.name}"


def parse_unit(text: str) -> Unit | None:
    text = _SPELLED_OUT.sub(
        lambda x: f" [{_PREFIXES[(x[1] or '').lower()]}W{x[2] or ''}] ", clean(text)
    )
    if re.search(r"W[hp]? ?(/|per|_) ?(m\^?2|km|mi|kWp)", text, re.I):
        return None  # irradiance, or a yield: not ours to convert
    found = words(_PREFIXED.sub(lambda match: f" {re.sub('[^a-z]', '', match[0].lower())} ", text))
    units = [word for word in found if word.removesuffix("h") in _KILO]
    if units == ["w"] and found[-1] != "w" and not re.search(r"[\[(]W[\])]", text):
        return None  # a lone letter inside a name
    if len(set(units)) != 1:
        return None
    base, is_energy = units[0].removesuffix("h"), units[0].endswith("h")
    before = [word for word in found[: found.index(units[0])] if word not in ("per", "pro")][-1:]
    cents = "¢" in text or any(word in _CENTS for word in found if len(word) > 1 or word in before)
    name = base.upper().replace("K", "k") + ("h" if is_energy else "")
    return Unit(_KILO[base], is_energy, cents, name)


def parse_price_unit(text: str) -> Unit | None:
    """As `parse_unit`; cents without a unit are per kWh, as nobody prices a MWh in cents."""
    unit = parse_unit(text)
    if unit is None and ("¢" in text or any(len(w) > 1 and w in _CENTS for w in words(text))):
        return Unit(1.0, True, True, "kWh")
    return unit if unit and unit.is_energy else None


def is_unit_label(text: str) -> bool:
    """Such as `Unit` or `unit of measure`."""
    rest = set(words(text)) - _OF_MEASURE
    return len(rest) == 1 and bool(_UNIT_WORD.fullmatch(rest.pop()))


def stated_unit(table: Table, column: Column, in_cells: str, is_price: bool) -> Unit | None:
    """From the cells, the header, a `unit` column, or the text around the table."""
    parse = parse_price_unit if is_price else parse_unit
    index = next(k for k, each in enumerate(table.columns) if each is column)
    bare = [label for label in table.labels(index) if len(words(label)) == 1]
    for text in (in_cells, column.name, f"{in_cells} {column.name}", *bare):
        if unit := parse(text):
            return unit
    for other in table.columns:
        if is_unit_label(other.name):
            cells = {text for text, value in zip(other.cells, column.cells, strict=True) if value}
            units = {unit for cell in cells if (unit := parse(cell))}
            if len(names := sorted({unit.name for unit in units})) > 1:
                raise table.error(
                    f"{other.name!r} mixes the units {' and '.join(names)}; "
                    f"keep the rows of one with {table.settings.option('where')}"
                )
            if units:
                return units.pop()
    return _unit_in_titles(table, column, is_price)


def _unit_in_titles(table: Table, column: Column, is_price: bool) -> Unit | None:
    """A title that is about this column counts first, and one about another column not at all."""
    names = {words(each.name) for each in table.columns}
    ours, general = [], []
    says_unit = r"/|\bper\b" if is_price else r"\b[ie]n ([kMG]?Wh?\b|\w*[Ww]att)|\[[kMG]?Wh?\]\W*$"
    for title in table.titles:
        label, colon, rest = title.partition(":")
        # In JSON the label is a path, such as `units.load` or `load.unit`.
        steps = [step for step in label.split(".") if not is_unit_label(step)] or [""]
        about = tuple(word for word in words(steps[-1]) if not is_unit_label(word))
        if colon and about and about in names:
            ours += [rest] * (about == words(column.name))
        elif any(map(is_unit_label, words(title))) or re.search(says_unit, title):
            general.append(title)
    if is_price:
        return parse_price_unit(" ".join(ours or general))
    found = {unit for title in ours or general if (unit := parse_unit(title))}
    return found.pop() if len(found) == 1 else None
