"""The arithmetic with which MATPOWER cases convert their units, and nothing more.

Numbers, + - * / ^, a few functions, and rows and columns of tables. There is no loop, call or way
to make an array grow, so the work is bounded by the length of the text and the size of the tables.
"""

import re
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]
Selection = tuple[NDArray[np.intp], ...]
T = TypeVar("T")

NUMBER = r"(?:\d+\.(?![*/^])\d*|\.\d+|\d+)(?:[eEdD][-+]?\d+)?"
NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
_TOKEN = re.compile(rf"{NUMBER}|{NAME}|\.[*/^]|\S", re.A)
_LONGEST = 1000  # characters; a longer expression is not a conversion of units
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}


class NotArithmeticError(Exception):
    """The text is MATLAB that we cannot evaluate. The message says which part."""


def evaluate(text: str, variables: Mapping[str, Matrix]) -> Matrix:
    return _parse(text, variables, _Parser.sum)


def select(text: str, table: Matrix, variables: Mapping[str, Matrix]) -> Selection:
    """The cells that `(rows, columns)` names."""
    return _parse(text, variables, lambda parser: parser.selection(table))


def _parse(text: str, variables: Mapping[str, Matrix], rule: Callable[["_Parser"], T]) -> T:
    parser = _Parser(text, variables)
    try:
        with np.errstate(all="ignore"):
            result = rule(parser)
    except RecursionError:
        raise NotArithmeticError("it is nested too deeply") from None
    parser.expect("")
    return result


def _scalar(value: float) -> Matrix:
    return np.full((1, 1), value, dtype=np.float64)


class _Parser:
    def __init__(self, text: str, variables: Mapping[str, Matrix]) -> None:
        if len(text) > _LONGEST:
            raise NotArithmeticError("it is too long for a conversion of units")
        self.tokens = ["", *reversed(_TOKEN.findall(text))]
        self.variables = variables
        self.last_index: int | None = None  # what `end` stands for

    def take(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in wanted else None

    def expect(self, wanted: str) -> None:
        if self.take(wanted) is None:
            raise self.surprise()

    def surprise(self) -> NotArithmeticError:
        token = self.tokens[-1]
        return NotArithmeticError(f"{token!r} is not understood" if token else "it is unfinished")

    def sum(self) -> Matrix:
        value = self.product()
        while operator := self.take("+", "-"):
            value = _apply(operator, value, self.product())
        return value

    def product(self) -> Matrix:
        value = self.signed(self.power)
        while operator := self.take("*", "/", ".*", "./"):
            value = _apply(operator, value, self.signed(self.power))
        return value

    def signed(self, operand: Callable[[], Matrix]) -> Matrix:
        if sign := self.take("+", "-"):
            return self.signed(operand) * (-1 if sign == "-" else 1)
        return operand()

    def power(self) -> Matrix:
        value = self.atom()
        while operator := self.take("^", ".^"):  # left-associative, unlike Python's **
            value = _apply(operator, value, self.signed(self.atom))
        return value

    def atom(self) -> Matrix:
        token = self.tokens[-1]
        if re.fullmatch(NUMBER, token, re.A):
            return _scalar(float(re.sub("[dD]", "e", self.tokens.pop())))
        if token in self.variables:
            value = self.variables[self.tokens.pop()]
            return value[self.selection(value)] if self.tokens[-1] == "(" else value
        if token in _CONSTANTS:
            return _scalar(_CONSTANTS[self.tokens.pop()])
        if self.last_index is not None and self.take("end"):
            return _scalar(self.last_index)
        if self.take("["):
            return self.row()
        function = _FUNCTIONS[self.tokens.pop()] if token in _FUNCTIONS else np.asarray
        self.expect("(")
        value = self.sum()
        self.expect(")")
        return function(value)

    def row(self) -> Matrix:
        """A row such as `[PD, QD]`. Operators are refused, as `[a -b]` and `[a - b]` differ."""
        items = []
        while not self.take("]"):
            items.append(self.atom())
            self.take(",")
        if not items or any(item.size != 1 for item in items):
            raise NotArithmeticError("it joins tables")
        return np.hstack(items)

    def selection(self, table: Matrix) -> Selection:
        self.expect("(")
        rows = self.indices(table.shape[0])
        self.expect(",")
        columns = self.indices(table.shape[1])
        self.expect(")")
        return np.ix_(rows, columns)

    def indices(self, size: int) -> NDArray[np.intp]:
        if self.take(":"):
            return np.arange(size)
        outer, self.last_index = self.last_index, size
        ends = [self.sum().ravel()]
        if self.take(":"):
            ends.append(self.sum().ravel())
        self.last_index = outer
        if not all(np.isin(end, np.arange(1, size + 1)).all() for end in ends):
            raise NotArithmeticError("it names a row or column outside the table")
        if len(ends) == 2 and ends[0].size == ends[1].size == 1:
            return np.arange(int(ends[0][0]) - 1, int(ends[1][0]))
        if len(ends) == 2 or np.unique(ends[0]).size < ends[0].size:
            raise NotArithmeticError("it names rows or columns twice")
        return ends[0].astype(np.intp) - 1


def _apply(operator: str, left: Matrix, right: Matrix) -> Matrix:
    scalars = (left.size == 1, right.size == 1)
    cell_by_cell = {"*": any(scalars), "/": scalars[1], "^": all(scalars)}.get(operator, True)
    if not cell_by_cell or not (any(scalars) or left.shape == right.shape):
        raise NotArithmeticError(f"its {operator!r} is matrix algebra")
    functions = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
    return np.asarray(functions[operator[-1]](left, right), dtype=np.float64)
