"""How the time to read a file grows with its rows: python benchmarks/reading.py [ROWS]"""

import json
import sys
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

from peerwatt.scenarios.importers.ev import import_sessions
from peerwatt.scenarios.importers.matpower import import_power_flow
from peerwatt.scenarios.importers.pglib_uc import import_unit_commitment
from peerwatt.scenarios.tables.series import CsvSeries, read_series

START = datetime(2024, 1, 1)
STEP = timedelta(minutes=15)


def series(rows: int) -> str:
    lines = (f"{START + row * STEP:%d.%m.%Y %H:%M};{row % 97},25\n" for row in range(rows))
    return "time;price\n" + "".join(lines)


def sessions(rows: int) -> str:
    lines = (f"{START + row * STEP},{START + (row + 9) * STEP},7.25\n" for row in range(rows))
    return "arrival,departure,kWh\n" + "".join(lines)


def case(rows: int) -> str:
    buses = range(1, rows + 1)
    tables = {
        "bus": (f"{bus} 1 5 0 0 0 1 1 0 20 1 1.1 0.9" for bus in buses),
        "gen": (f"{bus} 0 0 0 0 1 100 1 90 0" for bus in buses[::10]),
        "gencost": (f"2 0 0 2 {bus % 37} 0" for bus in buses[::10]),
        "branch": (f"{bus} {bus % rows + 1} 0 0.1 0 50 0 0 0 0 1" for bus in buses),
    }
    parts = (f"mpc.{name} = [\n" + ";\n".join(lines) + "];\n" for name, lines in tables.items())
    return "mpc.baseMVA = 100;\n" + "".join(parts)


def commitment(rows: int) -> str:
    plant = {"power_output_minimum": [0] * 4, "power_output_maximum": [1, 2, 3, 4]}
    plants = {f"plant-{row}": plant for row in range(rows)}
    keys = {"time_periods": 4, "demand": [1] * 4, "thermal_generators": {}}
    return json.dumps(keys | {"renewable_generators": plants})


def read_prices(path: Path) -> object:
    spec = CsvSeries(path.name, "price")
    return read_series(spec, path.parent, start=START, minutes=60, slots=24)


READERS = {
    "series": (series, read_prices),
    "sessions": (sessions, lambda path: import_sessions(path, START.date(), 50)),
    "matpower": (case, import_power_flow),
    "pglib-uc": (commitment, import_unit_commitment),
}


def seconds(reader: str, rows: int) -> float:
    """The best of three, each on a new file, so that no cache helps."""
    make, read = READERS[reader]
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for attempt in range(3):
            path = Path(folder, f"{attempt}.txt")
            path.write_text(make(rows))
            begun = time.process_time()
            read(path)
            times.append(time.process_time() - begun)
    return min(times)


if __name__ == "__main__":
    usual = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    print(f"{'reader':10}{usual:>9,} rows{10 * usual:>9,} rows  ratio")
    for name in READERS:
        few, many = seconds(name, usual), seconds(name, 10 * usual)
        print(f"{name:10}{few:12.2f} s{many:12.2f} s{many / few:7.1f}")
