"""MATLAB text as a list of statements, without comments."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from peerwatt.protocol.errors import InputError

# Stands for a `...` continuation. It separates tokens like a space, and counts in line numbers.
CONTINUED = "\v"
_PIECE = re.compile(
    r"(?P<comment>[%#].*)"
    r"|(?P<continued>\.\.\..*\n?)"
    r"""|(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"[^"\n]*+\""""
    r"""|[^%#.'"()\[\]{};,\n]+"""
    r"|[\s\S]"
)
_PLAIN_ROWS = re.compile(r"(?:[-+\deE \t;,\n]++|\.(?!\.\.))++")


class MatlabStatement(NamedTuple):
    line: int
    text: str


def split_statements(text: str, path: Path) -> Iterator[MatlabStatement]:
    text = _without_block_comments(text.replace(CONTINUED, " ")) + "\n"
    pieces: list[str] = []
    position = depth = 0
    line = first_line = 1
    while position < len(text):
        # Tables are nearly all of a file, so their rows are taken in one step.
        match = (depth and _PLAIN_ROWS.match(text, position)) or _PIECE.match(text, position)
        assert match  # the last alternative takes any character
        piece, position = match[0], match.end()
        line += piece.count("\n")
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        if depth < 0:
            raise InputError(f"{path}, line {line}: {piece!r} closes nothing")
        if depth == 0 and piece in (";", ",", "\n"):
            if statement := "".join(pieces).strip():
                yield MatlabStatement(first_line, statement)
            pieces, first_line = [], line
        elif match.lastgroup != "comment":
            pieces.append(CONTINUED if match.lastgroup == "continued" else piece)
    if depth:
        raise InputError(f"{path}, line {first_line}: a bracket is never closed; is it cut short?")


def _without_block_comments(text: str) -> str:
    lines, depth = [], 0
    for line in text.split("\n"):
        mark = line.strip()
        depth += mark == "%{"
        lines.append("" if depth or mark.startswith("```") else line)
        depth -= depth > 0 and mark == "%}"
    return "\n".join(lines)
