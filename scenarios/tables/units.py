"""The unit that a header, a cell or the user states, and what it is in the scenario's unit."""

import re
from typing import NamedTuple

from peerwatt.scenarios.tables.table import Column, Table, clean, words

_KILO = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "gw": 1e6}
# Odd spellings such as `K Wh`, `kW-h` and `totalkwh`. A missed k would silently give Wh.
_PREFIXED = re.compile(r"(?:(?<![a-z])[kmg][ _-]?w(?:[ _·⋅*-]?h)?(?![a-z])|[kmg]wh)", re.I)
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
    text = clean(text)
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


def stated_unit(table: Table, column: Column, in_cells: str, is_price: bool) -> Unit | None:
    """From the cells, the header, a `unit` column or, for a price, the titles above the table."""
    parse = parse_price_unit if is_price else parse_unit
    beside = [
        " ".join(set(other.sample))
        for other in table.columns
        if other.words in ({"unit"}, {"units"}, {"einheit"}, {"uom"})
    ]
    titles = [title for title in table.titles if is_price and re.search(r"/|\bper\b", title)]
    for text in (in_cells, column.name, f"{in_cells} {column.name}", *beside, " ".join(titles)):
        if unit := parse(text):
            return unit
    return None
