"""The tables of a MATPOWER case file, after its own conversions of units. Nothing is executed.

A statement is either understood or the file is refused: skipping one could leave loads in kW.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.files.text import read_text
from peerwatt.scenarios.importers.matlab_arithmetic import (
    NAME,
    Matrix,
    NotArithmeticError,
    evaluate,
    select,
)
from peerwatt.scenarios.importers.matlab_statements import (
    CONTINUED,
    MatlabStatement,
    split_statements,
)
from peerwatt.scenarios.tables.table import MAX_CELLS

MAX_STATEMENTS = 1000
TABLES = ("baseMVA", "bus", "gen", "branch", "gencost", "dcline")
# Parts of a case that change MATPOWER's optimum and have no place in a scenario.
_EXTENSIONS = ("A", "N", "dclinecost", "if", "reserves", "softlims")

# What MATPOWER's idx_* functions return, in order. A bare name is the previous number plus 1.
_INDEX_FUNCTIONS = {
    "idx_bus": "PQ=1 PV REF NONE BUS_I=1 BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX "
    "VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
    "idx_brch": "F_BUS=1 T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF=14 QF "
    "PT QT MU_SF MU_ST ANGMIN=12 ANGMAX MU_ANGMIN=20 MU_ANGMAX",
    "idx_gen": "GEN_BUS=1 PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX=22 MU_PMIN "
    "MU_QMAX MU_QMIN PC1=11 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
    "idx_cost": "PW_LINEAR=1 POLYNOMIAL MODEL=1 STARTUP SHUTDOWN NCOST COST",
}
_ASSIGNMENT = re.compile(rf"(?P<name>{NAME})\s*(?P<cells>[({{][^=]*)?=(?!=)(?P<value>.*)", re.S)


@dataclass
class CaseFile:
    path: Path
    struct: str = "mpc."  # empty in version 1, whose tables are plain variables
    variables: dict[str, Matrix] = field(default_factory=dict)
    row_lines: dict[str, list[int]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def table(self, name: str) -> Matrix | None:
        return self.variables.get(self.struct + name)

    def error(self, table: str, row: int, cause: str) -> InputError:
        lines = self.row_lines.get(self.struct + table)
        place = f", line {lines[row]}" if lines else ""
        return InputError(f"{self.path}{place}: row {row + 1} of {self.struct}{table}: {cause}")


def read_case_file(path: Path, encoding: str | None = None) -> CaseFile:
    case = CaseFile(path)
    for count, statement in enumerate(split_statements(read_text(path, encoding), path)):
        if count == MAX_STATEMENTS:
            raise InputError(f"{path}: more than {MAX_STATEMENTS} statements; this is no case file")
        if header := re.match(r"function\b\s*(?:(\w+)\s*=|\[\s*(\w+)\s*\]|(\[))?", statement.text):
            if count:
                break  # a local function; it can never run, since we refuse calls
            case.struct = "" if header[3] else f"{header[1] or header[2] or 'mpc'}."
        elif statement.text in ("return", "end", "endfunction"):
            break
        else:
            try:
                _follow(statement, case)
            except NotArithmeticError as cause:
                raise _refusal(case, statement, str(cause)) from None
            if sum(table.size for table in case.variables.values()) > MAX_CELLS:
                raise InputError(f"{path}: more numbers than the limit of {MAX_CELLS:,}")
    return case


def _refusal(case: CaseFile, statement: MatlabStatement, cause: str) -> InputError:
    shown = " ".join(statement.text[:200].split())[:80]
    place = f"{case.path}, line {statement.line}"
    if not case.variables and "=" not in statement.text:
        return InputError(f"{place}: this is no MATPOWER case file; it begins {shown!r}")
    return InputError(
        f"{place}: cannot follow the statement {shown!r}: {cause}. It may convert units or change "
        "the tables, and case files are never executed; load the case in MATPOWER and write plain "
        "tables with savecase"
    )


def _follow(statement: MatlabStatement, case: CaseFile) -> None:
    text = statement.text
    if text == "define_constants":
        for function in _INDEX_FUNCTIONS:
            case.variables |= _constants(function)
        return
    if unpacking := re.fullmatch(r"\[([\w\s,~]*)\]\s*=\s*(idx_\w+)(?:\(\))?", text):
        if unpacking[2] not in _INDEX_FUNCTIONS:
            raise NotArithmeticError(f"{unpacking[2]} is not known")
        names = unpacking[1].replace(",", " ").split()
        case.variables |= zip(names, _constants(unpacking[2]).values(), strict=False)
        return
    assignment = _ASSIGNMENT.fullmatch(text)
    if assignment is None:
        raise NotArithmeticError("it is no assignment")
    name, cells, value = assignment["name"], assignment["cells"], assignment["value"].strip()
    if f"{name}." == case.struct and (case.variables or value not in ("struct", "struct()")):
        raise NotArithmeticError("it takes the case from elsewhere")
    part = name.removeprefix(case.struct).split(".")[0]
    if case.struct and name.startswith(case.struct) and part not in TABLES:
        note = f"left out {case.struct}{part}, so the optimum may differ from MATPOWER's"
        if part in _EXTENSIONS and note not in case.notes:
            case.notes.append(note)
    elif cells:
        _assign_cells(case, name, cells, value)
        case.notes.append(f"applied line {statement.line}: {' '.join(text.split())}")
    elif re.fullmatch(r"\[[^\[\]]*\]", value):
        first_line = statement.line + _line_count(text[: text.index("[")])
        case.variables[name], case.row_lines[name] = _literal(value[1:-1], first_line, name, case)
    elif value.startswith(("'", '"', "{")) or f"{name}." == case.struct:
        case.variables.pop(name, None)  # text, which no table can be computed from
    else:
        case.variables[name] = evaluate(value, case.variables)
        case.row_lines.pop(name, None)


def _constants(function: str) -> dict[str, Matrix]:
    constants, number = {}, 0
    for entry in _INDEX_FUNCTIONS[function].split():
        name, _, stated = entry.partition("=")
        number = int(stated) if stated else number + 1
        constants[name] = np.full((1, 1), float(number))
    return constants


def _assign_cells(case: CaseFile, name: str, cells: str, text: str) -> None:
    if name not in case.variables:
        raise NotArithmeticError(f"{name} has no table yet")
    table = case.variables[name].copy()  # another name may hold the same array
    selection = select(cells, table, case.variables)
    value = evaluate(text, case.variables)
    if value.size != 1 and value.shape != table[selection].shape:
        raise NotArithmeticError("its two sides differ in size")
    table[selection] = value
    case.variables[name] = table


def _line_count(text: str) -> int:
    return text.count("\n") + text.count(CONTINUED)


def _literal(body: str, line: int, name: str, case: CaseFile) -> tuple[Matrix, list[int]]:
    rows: list[list[float]] = []
    lines: list[int] = []
    for text in body.split("\n"):
        for row in text.split(";"):
            if cells := row.replace(",", " ").split():
                place = f"{case.path}, line {line}: row {len(rows) + 1} of {name}"
                rows.append([_cell(cell, place) for cell in cells])
                lines.append(line)
                if len(cells) != len(rows[0]):
                    raise InputError(
                        f"{place} has {len(cells)} numbers, but row 1 has {len(rows[0])}"
                    )
        line += 1 + _line_count(text)
    return np.array(rows, dtype=np.float64) if rows else np.zeros((0, 0)), lines


def _cell(text: str, place: str) -> float:
    try:
        return float(text)
    except ValueError:
        pass
    try:
        return float(evaluate(text, {}).item())  # such as 135/sqrt(3)
    except (NotArithmeticError, ValueError):
        raise InputError(f"{place}: {text[:40]!r} is not a number") from None
