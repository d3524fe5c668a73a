"""The files that a node's config refers to: series, and the users' own models."""

import ast
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import msgspec

from peerwatt.node.deploy.excerpt import InseparableError, excerpt
from peerwatt.scenarios.files.checking import Document
from peerwatt.scenarios.scenario import Scenario
from peerwatt.scenarios.tables.series import CsvSeries
from peerwatt.scenarios.tables.table import ReadOptions

PUBLIC, OWN = "public", "own"  # subfolders of a node's folder

Files = dict[str, bytes]


class Packer:
    """Collects the files that config tables refer to, and points the tables at the copies."""

    def __init__(self, scenario: Scenario) -> None:
        self.warnings: list[str] = []
        self._scenario = scenario
        self._functions: dict[Path, set[str]] = defaultdict(set)  # the models in use, by file
        for config in scenario.configs.values():
            for _, path, function in self._models(config.device):
                self._functions[path].add(function)

    def public(self, public: Document) -> Files:
        return self._series([public.get("grid", {}), *public.get("circuit", [])], PUBLIC)

    def own(self, devices: list[Document]) -> Files:
        files = self._series(devices, OWN)
        users: dict[Path, list[tuple[Document, str]]] = defaultdict(list)
        for device, path, function in self._models(devices):
            users[path].append((device, function))
        for path, uses in users.items():
            foreign = self._functions[path] - {function for _, function in uses}
            name = _add(files, OWN, path.name, self._source(path, foreign))
            for device, function in uses:
                device["model"] = f"{name}:{function}"
        return files

    def _models(self, devices: list[Document]) -> Iterator[tuple[Document, Path, str]]:
        for device in devices:
            file, colon, function = str(device.get("model")).rpartition(":")
            if colon:
                yield device, (self._scenario.folder / file).resolve(), function

    def _source(self, path: Path, foreign: set[str]) -> bytes:
        if not foreign:
            return path.read_bytes()
        self.warnings.append(
            f"{path.name} holds the models of several agents. Each copy leaves out the others' "
            "functions unless it needs them, but keeps everything else in the file; to keep a "
            "model private for certain, give it a file of its own"
        )
        return _without_functions(path.read_bytes(), foreign)

    def _series(self, owners: list[Document], folder: str) -> Files:
        groups: dict[tuple[Path, ReadOptions], list[tuple[Document, CsvSeries]]] = defaultdict(list)
        for table in (value for owner in owners for value in owner.values()):
            if isinstance(table, dict) and "csv" in table:
                spec = msgspec.convert(table, CsvSeries)
                groups[self._scenario.folder / spec.csv, spec.settings()].append((table, spec))
        files: Files = {}
        for (path, _), group in groups.items():
            name, data, specs = self._copy(path, [spec for _, spec in group])
            name = _add(files, folder, name, data)
            for (table, _), spec in zip(group, specs, strict=True):
                table.clear()
                table.update(msgspec.to_builtins(spec), csv=name)
        return files

    def _copy(self, path: Path, specs: list[CsvSeries]) -> tuple[str, bytes, list[CsvSeries]]:
        try:
            if cut := excerpt(path, specs, self._scenario.public.horizon):
                return f"{Path(path.name.removesuffix('.gz')).stem}.csv", *cut
        except InseparableError:
            self.warnings.append(
                f"{path.name}: its columns cannot be separated, so a node that reads one gets them "
                "all; if some are private, split the file"
            )
        return path.name, path.read_bytes(), specs


def _add(files: Files, folder: str, name: str, data: bytes) -> str:
    name = re.sub(r"[^\w.-]", "_", name).lstrip(".")
    taken, path, number = {each.lower() for each in files}, f"{folder}/{name}", 1
    while path.lower() in taken:
        number += 1
        path = f"{folder}/{number}-{name}"
    files[path] = data
    return path


def _without_functions(source: bytes, names: set[str]) -> bytes:
    """Leave out these top-level functions, unless what remains refers to them."""
    body, lines = ast.parse(source).body, source.splitlines(keepends=True)
    dropped = [each for each in body if isinstance(each, ast.FunctionDef) and each.name in names]
    while True:
        kept = (node for each in body if each not in dropped for node in ast.walk(each))
        used = {node.id for node in kept if isinstance(node, ast.Name)}
        if not any(each.name in used for each in dropped):
            break
        dropped = [each for each in dropped if each.name not in used]
    for function in reversed(dropped):
        first = min([function.lineno, *(each.lineno for each in function.decorator_list)])
        del lines[first - 1 : function.end_lineno]
    return b"".join(lines)
