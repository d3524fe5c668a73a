"""A result on disk: `run --out` writes it and `report` reads it."""

from collections.abc import Iterable, Iterator, Sized
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from peerwatt.protocol.errors import InputError
from peerwatt.protocol.problem import PHASES
from peerwatt.protocol.progress import Check
from peerwatt.scenarios.files.atomic import write_atomically
from peerwatt.scenarios.files.checking import read_document, unknown, within
from peerwatt.scenarios.files.spreadsheet import csv_text
from peerwatt.scenarios.results.baseline import FORMAT as BASELINE_FORMAT
from peerwatt.scenarios.results.baseline import Baseline
from peerwatt.scenarios.results.fields import EXIT_CODES, FORMAT
from peerwatt.scenarios.results.result import Result

MAX_MINUTES = 1e6  # longer than any slot that a scenario allows, so the file is damaged

T = TypeVar("T")


class _DeviceReport(msgspec.Struct):
    """The keys of a device's report that a reader relies on."""

    model: str
    power: list[float]
    name: str = ""
    shortfall: Any = 0.0  # an own model may have a state of this name

    def __post_init__(self) -> None:
        if self.model == "ev" and not isinstance(self.shortfall, int | float):
            raise ValueError("a car's shortfall must be a number")


def prepare(folder: Path) -> None:
    """Create the folder early, so that a bad path fails before the run and not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made: {error.strerror}") from None


def save(result: Result, baseline: Baseline, folder: Path) -> None:
    table, bills = result.table(), result.bills()
    files = {
        "result.json": result.to_json() + "\n",
        "alone.json": msgspec.json.encode(baseline).decode() + "\n",
        "schedule.csv": csv_text(table, zip(*table.values(), strict=False)),
        "bills.csv": csv_text(bills, zip(*bills.values(), strict=True)),
        "trace.csv": csv_text(Check._fields, result.trace),
    }
    for name, text in files.items():
        write_atomically(folder / name, text.encode())


def load(folder: Path) -> tuple[Result, Baseline]:
    """`folder` may also be a result's own file, such as `run --json` prints."""
    path = folder if folder.is_file() else folder / "result.json"
    if not path.exists():
        raise InputError(f"{path}: no such file; `peerwatt run --out {folder}` writes it")
    document = read_document(path, FORMAT)
    with within(path):
        _drop_overflows(document)
        result = _decoded(document, Result)
        _check(result)
    beside = path.with_name("alone.json")
    if path.name != "result.json" or not beside.exists():
        return result, Baseline(reason="it was not saved with this result; `run --out` saves it")
    document = read_document(beside, BASELINE_FORMAT)
    with within(beside):
        baseline = _decoded(document, Baseline)
        if baseline.objective is not None:
            series = {"power": baseline.power} | {
                f"circuits.{name}": baseline.circuits.get(name, []) for name in result.circuits
            }
            _check_lengths(series.items(), len(result.total))
    return result, baseline


def _drop_overflows(document: dict[str, Any]) -> None:
    """Drop trace rows that overflowed in a diverged run. JSON stores their infinities as null."""
    if isinstance(trace := document.get("trace"), list):
        document["trace"] = [
            row for row in trace if not (isinstance(row, list) and None in row[1::2])
        ]


def _decoded(raw: Any, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(msgspec.json.encode(raw), type=kind)  # refuses NaN, too
    except (msgspec.ValidationError, UnicodeError) as error:
        raise InputError(f"damaged: {error}") from None


def _check(result: Result) -> None:
    if result.status not in EXIT_CODES:
        raise unknown("status", result.status, EXIT_CODES)
    if result.tolerance <= 0:
        raise InputError("damaged: tolerance must be above 0")
    if result.horizon is None or not result.agents:
        return
    if result.horizon.slots < 1 or not 0 < result.horizon.minutes <= MAX_MINUTES:
        raise InputError("damaged: horizon: slots or minutes are out of range")
    for name, line in result.lines.items():
        if missing := {line.start, line.end} - result.bus_prices.keys():
            raise InputError(f"damaged: lines.{name}: bus_prices has no bus {min(missing)!r}")
    _check_lengths(_series(result), result.horizon.slots)


def _series(result: Result) -> Iterator[tuple[str, Sized]]:
    yield "price", result.price
    for name, agent in result.agents.items():
        yield f"agents.{name}.power", agent.power
        with within(f"agents.{name}.devices"):
            devices = _decoded(agent.devices, list[_DeviceReport])
        yield from ((f"agents.{name}.devices.power", each.power) for each in devices)
    yield from ((f"bus_prices.{bus}", price) for bus, price in result.bus_prices.items())
    tables: dict[str, Any] = {"grid": result.grid} if result.grid else {}
    tables |= {f"circuits.{name}": each for name, each in result.circuits.items()}
    tables |= {f"lines.{name}": each for name, each in result.lines.items()}
    for place, table in tables.items():
        for key, value in msgspec.structs.asdict(table).items():
            if isinstance(value, list) and key != "members":
                yield f"{place}.{key}", value
        if fuse := getattr(table, "fuse", None):
            if not len(fuse.currents) == len(fuse.prices) == len(PHASES):
                raise InputError(f"damaged: {place}.fuse must have three phases")
            yield from ((f"{place}.fuse", each) for each in fuse.currents + fuse.prices)


def _check_lengths(series: Iterable[tuple[str, Sized]], slots: int) -> None:
    for place, values in series:
        if len(values) != slots:
            raise InputError(f"damaged: {place} has {len(values)} values for {slots} slots")
