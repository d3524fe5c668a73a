"""What is in service in a MATPOWER case: buses, generators and lines, checked and in MW."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.files.checking import LARGEST_NUMBER, Document
from peerwatt.scenarios.importers.imported import tidy
from peerwatt.scenarios.importers.matlab_arithmetic import Matrix
from peerwatt.scenarios.importers.matpower_costs import generator_cost
from peerwatt.scenarios.importers.matpower_file import CaseFile
from peerwatt.scenarios.tables.table import name_lines

# The columns that we use, counted from 0, under MATPOWER's names.
_COLUMNS = {
    "bus": {"BUS_I": 0, "BUS_TYPE": 1, "PD": 2, "GS": 4, "BUS_AREA": 6},
    "gen": {"GEN_BUS": 0, "GEN_STATUS": 7, "PMAX": 8, "PMIN": 9},
    "branch": {"F_BUS": 0, "T_BUS": 1, "BR_X": 3, "RATE_A": 5, "TAP": 8, "SHIFT": 9, "STATUS": 10},
    "dcline": {
        "F_BUS": 0,
        "T_BUS": 1,
        "STATUS": 2,
        "PMIN": 9,
        "PMAX": 10,
        "LOSS0": 15,
        "LOSS1": 16,
    },
}
_MAY_BE_INFINITE = {("gen", "PMAX"), ("branch", "RATE_A"), ("dcline", "PMIN"), ("dcline", "PMAX")}
_ISOLATED = 4
_AMPLE_FACTOR = 10  # times all that could be drawn, so that a bound that we add does not bind
_NO_ANGLE_LIMIT = 360  # degrees; an ANGMIN or ANGMAX of this size, or of 0, means no limit


class CaseBus(NamedTuple):
    demand: float
    shunt: float  # MW drawn at nominal voltage
    area: float


class CaseGenerator(NamedTuple):
    number: int
    bus: int
    devices: list[Document]


@dataclass(frozen=True)
class CaseGrid:
    case: CaseFile
    buses: dict[int, CaseBus]
    isolated: set[int]

    def is_live(self, table: str, row: int, status: float, *buses: float) -> bool:
        for bus in buses if status > 0 else ():
            if bus not in self.buses and bus not in self.isolated:
                raise self.case.error(table, row, f"there is no bus {bus:.12g}")
        return status > 0 and all(bus in self.buses for bus in buses)

    def note_left_out(self, table: str, rows: list[int], why: str = "out of service") -> None:
        if rows:
            where = name_lines((row + 1 for row in rows), "row")
            self.case.notes.append(f"left out {where} of {self.case.struct}{table}: {why}")

    @property
    def ample(self) -> float:
        """A bound for what the file leaves unbounded, far above all that could be drawn."""
        loads = sum(abs(bus.demand) + abs(bus.shunt) for bus in self.buses.values())
        return tidy(_AMPLE_FACTOR * (loads + sum(abs(row[3]) for row in _rows(self.case, "gen"))))


def read_grid(case: CaseFile) -> CaseGrid:
    grid = CaseGrid(case, {}, set())
    left_out = []
    for row, (number, kind, demand, shunt, area) in enumerate(_rows(case, "bus")):
        if number != int(number) or number < 0:
            raise case.error("bus", row, f"{number:g} is no bus number")
        if number in grid.buses or number in grid.isolated:
            raise case.error("bus", row, f"bus {number:.0f} is listed twice")
        if kind == _ISOLATED:
            grid.isolated.add(int(number))
            left_out.append(row)
        else:
            grid.buses[int(number)] = CaseBus(demand, shunt, area)
    grid.note_left_out("bus", left_out, "isolated (type 4), with any load")
    return grid


def read_generators(grid: CaseGrid) -> list[CaseGenerator]:
    case = grid.case
    rows = _rows(case, "gen")
    costs = _costs(case, len(rows))
    ample = grid.ample
    generators, left_out = [], []
    for row, (bus, status, high, low) in enumerate(rows):
        if not grid.is_live("gen", row, status, bus):
            left_out.append(row)
            continue
        if high < low:
            raise case.error("gen", row, f"PMAX ({high:g}) is below PMIN ({low:g})")
        if high > LARGEST_NUMBER:
            case.notes.append(f"generator {row + 1} has no upper limit; given {ample:g} MW")
            high = ample
        # A dispatchable load becomes a fixed load at full draw, plus a generator that offsets it.
        draw = max(-low, 0.0)
        generator = {"model": "generator", "max_power": tidy(high + draw)}
        generator |= {"min_power": tidy(low)} if low > 0 else {}
        devices = [generator | generator_cost(case, costs, row, low, high)]
        if draw:
            devices.append({"model": "load", "power": tidy(draw)})
        generators.append(CaseGenerator(row + 1, int(bus), devices))
    if not generators:
        raise InputError(f"{case.path}: no generator is in service")
    grid.note_left_out("gen", left_out)
    return generators


def read_branches(grid: CaseGrid) -> list[Document]:
    case = grid.case
    base = case.table("baseMVA")
    if base is None or base.size != 1 or not 1 / LARGEST_NUMBER < base.item() < LARGEST_NUMBER:
        raise InputError(f"{case.path}: {case.struct}baseMVA must be one positive number")
    lines, left_out, loops = [], [], []
    for row, (start, end, x, rating, tap, shift, status) in enumerate(_rows(case, "branch")):
        if not grid.is_live("branch", row, status, start, end):
            left_out.append(row)
        elif start == end:
            loops.append(row)
        elif (reactance := tidy(x * (tap or 1) / base.item())) == 0:
            cause = "its reactance is 0, which leaves its flow undefined; give it a small one"
            raise case.error("branch", row, cause)
        elif rating < 0:
            raise case.error("branch", row, f"RATE_A is negative ({rating:g}); 0 means no limit")
        else:
            line = {**_ends(f"branch-{row + 1}", start, end), "reactance": reactance}
            line |= {"limit": tidy(rating)} if 0 < rating < LARGEST_NUMBER else {}
            lines.append(line | ({"shift": tidy(shift)} if shift else {}))
    grid.note_left_out("branch", left_out)
    grid.note_left_out("branch", loops, "from a bus to itself")
    table = case.table("branch")
    if (
        table is not None
        and ((np.abs(table[:, 11:13]) < _NO_ANGLE_LIMIT) & (table[:, 11:13] != 0)).any()
    ):
        case.notes.append("the limits on angle differences (ANGMIN, ANGMAX) are not applied")
    return lines


def read_dc_lines(grid: CaseGrid) -> list[Document]:
    case = grid.case
    rows = [] if case.table("dcline") is None else _rows(case, "dcline")
    ample = grid.ample
    lines, left_out = [], []
    for row, (start, end, status, low, high, fixed_loss, loss) in enumerate(rows):
        if not grid.is_live("dcline", row, status, start, end):
            left_out.append(row)
            continue
        if low > high or start == end or not 0 <= loss < 1 or fixed_loss < 0:
            cause = "it needs two buses, PMIN <= PMAX, LOSS0 >= 0 and 0 <= LOSS1 < 1"
            raise case.error("dcline", row, cause)
        if max(abs(low), abs(high)) > LARGEST_NUMBER:
            case.notes.append(f"DC line {row + 1} has no limit; given {ample:g} MW")
            low, high = np.clip([low, high], -ample, ample).tolist()
        if loss and low < 0:
            case.notes.append(
                f"DC line {row + 1} loses power in both directions; in MATPOWER it gains in reverse"
            )
        line = {**_ends(f"dcline-{row + 1}", start, end), "kind": "dc"}
        losses = {
            key: value for key, value in (("loss", loss), ("fixed_loss", fixed_loss)) if value
        }
        lines.append(line | {"min_flow": low, "max_flow": high} | losses)
    grid.note_left_out("dcline", left_out)
    return lines


def _ends(name: str, start: float, end: float) -> Document:
    return {"name": name, "from": str(int(start)), "to": str(int(end))}


def _rows(case: CaseFile, name: str) -> list[list[float]]:
    table, columns = case.table(name), _COLUMNS[name]
    if table is None:
        raise InputError(f"{case.path}: has no table {case.struct}{name}, as a MATPOWER case must")
    if table.size == 0:
        return []
    if table.shape[1] <= max(columns.values()):
        cause = f"it has {table.shape[1]} columns, of at least {max(columns.values()) + 1}"
        raise case.error(name, 0, cause)
    for column, index in columns.items():
        values = table[:, index]
        may_be_infinite = (name, column) in _MAY_BE_INFINITE
        faulty = np.isnan(values) if may_be_infinite else ~(abs(values) < LARGEST_NUMBER)
        for row in np.flatnonzero(faulty)[:1]:
            raise case.error(name, int(row), f"{column} is {values[row]:g}")
    rows: list[list[float]] = table[:, list(columns.values())].tolist()
    return rows


def _costs(case: CaseFile, generators: int) -> Matrix:
    costs = case.table("gencost")
    if costs is None or costs.size == 0:
        raise InputError(
            f"{case.path}: has no generator costs ({case.struct}gencost), so there is nothing to "
            "minimise; it is a power flow case, not an optimal power flow case"
        )
    # A second block of rows prices reactive power, which the DC model does not have.
    if costs.shape[0] not in (generators, 2 * generators) or costs.shape[1] < 4:
        raise InputError(
            f"{case.path}: {case.struct}gencost has {costs.shape[0]} rows of {costs.shape[1]} "
            f"numbers, but needs a row of 4 or more for each of the {generators} generators"
        )
    return costs
