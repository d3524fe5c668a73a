"""Data files and users' own models go to the nodes that need them, and no further."""

import gzip
import json

import pytest
from fleet import depot

from peerwatt.node.config import load_config
from peerwatt.scenarios.loading import from_document
from peerwatt.scenarios.scenario import make_owner

ANN, BOB = [1.25, 1.75, 1.375, 1.125], [2.625, 2.875, 2.0625, 2.9375]
PRICE = [0.31, 0.11, 0.21, 0.26]
ROWS = list(zip(range(4), ANN, BOB, PRICE, strict=True))
HORIZON = {"slots": 4, "minutes": 60, "start": "2026-01-05T00:00:00+00:00"}
NAMED = [{"column": "ann"}, {"column": "bob"}, {"column": "price"}]
NUMBERED = [{"column": 2}, {"column": 3}, {"column": 4}]


def table(header, row):
    return header + "".join(row.format(*cells, 1767571200 + 3600 * cells[0]) for cells in ROWS)


ISO = "2026-01-05T0{0}:00Z,{1},{2},{3}\n"
LAYOUTS = {
    "wide": (table("time,ann,bob,price\n", ISO), NAMED),
    "by number": (table("time,a,b,c\n", ISO), [each | {"time_column": 1} for each in NUMBERED]),
    "no header": (table("", ISO), NUMBERED),
    "no times": (table("ann,bob,price\n", "{1},{2},{3}\n"), NAMED),
    "epoch": (table("ann,bob,price,timestamp\n", "{1},{2},{3},{4}\n"), NAMED),
    "decimal comma": (
        table("Meters\nDatum;Zeit;ann;bob;price\n", "2026-01-05;0{0}:00;{1};{2};{3}\n").replace(
            ".", ","
        ),
        NAMED,
    ),
    "date in parts": (
        table("year,month,day,hour,ann,bob,price\n", "2026,1,5,{0},{1},{2},{3}\n")
        + "".join(f"2026,1,5,{hour},0,0,0\n" for hour in range(4, 24)),
        NAMED,
    ),
    "long": (
        table(
            "time,what,value\n",
            "2026-01-05T0{0}:00Z,ann,{1}\n2026-01-05T0{0}:00Z,bob,{2}\n"
            "2026-01-05T0{0}:00Z,price,{3}\n",
        ),
        [{"column": "value", "where": {"what": each["column"]}} for each in NAMED],
    ),
    "json": (
        json.dumps(
            [
                {"time": f"2026-01-05T0{k}:00Z", "ann": a, "bob": b, "price": p}
                for k, a, b, p in ROWS
            ]
        ),
        NAMED,
    ),
}


def everything_in(folder):
    return "".join(path.read_text() for path in folder.rglob("*") if path.is_file())


def homes(file, specs):
    ann, bob, price = ({"csv": file} | spec for spec in specs)
    agents = [{"id": "ann", "power": ann}, {"id": "bob", "power": bob}]
    return depot(
        horizon=HORIZON, grid={"price": price}, agent=[a | {"model": "load"} for a in agents]
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_node_gets_its_own_columns_of_a_shared_file(layout, fleet):
    text, specs = LAYOUTS[layout]
    source = fleet.folder / "street.csv.gz"
    source.write_bytes(gzip.compress(text.encode("utf-16")))
    outcome = fleet.deploy(homes(str(source), specs))
    assert not [words for words in outcome.warnings if "separated" in words]
    source.unlink()
    fingerprints = set()
    for name, own, others in (("ann", ANN, BOB), ("bob", BOB, ANN)):
        config = load_config(fleet.out / name / "node.toml")
        fingerprints.add(config.scenario)
        site = make_owner(config, config.agent, fleet.out / name, live=False)
        ledger = site.first_ledger(2)
        assert site.tariff(ledger).price.tolist() == pytest.approx(PRICE)
        assert site.formulate(ledger).template.model().use.value.tolist() == pytest.approx(own)
        held = everything_in(fleet.out / name).replace(",", ".")
        assert all(str(value) in held for value in own)
        assert not any(str(value) in held for value in others)
    assert len(fingerprints) == 1


def test_a_file_with_nothing_else_in_it_is_copied_as_it_is_until_it_is_no_longer_used(fleet):
    data = b"\xef\xbb\xbfprice\r\n0.3\r\n0.1\r\n0.2\r\n0.25\r\n"
    (fleet.folder / "tariff.csv").write_bytes(data)
    fleet.deploy(depot(grid={"price": {"csv": "tariff.csv", "column": "price"}}))
    assert (fleet.out / "ann" / "public" / "tariff.csv").read_bytes() == data
    (fleet.folder / "tariff.csv").write_bytes(data.replace(b"0.3", b"0.45"))
    assert fleet.deploy(fleet.document).restart == ["ann", "bob", "cy"]
    fleet.deploy(depot())
    assert not (fleet.out / "ann" / "public" / "tariff.csv").exists()


def test_columns_that_cannot_be_separated_are_warned_of(fleet):
    # The last column gives the times their zone, under a name that does not say so.
    (fleet.folder / "street.csv").write_text(
        table("ann,bob,price,time,clock\n", "{1},{2},{3},2026-01-05 0{0}:00,UTC\n")
    )
    outcome = fleet.deploy(homes("street.csv", NAMED))
    assert any("street.csv: its columns cannot be separated" in w for w in outcome.warnings)


MODELS = """
import cvxpy as cp
from peerwatt import Resource

def flexible(horizon, energy):
    power = cp.Variable(horizon.slots)
    return Resource(power, 0, [power >= 0, power <= 7, cp.sum(power) == energy])

def kiln(horizon):
    return flexible(horizon, 9.87654)

def pump(horizon, needs):
    return flexible(horizon, 0.98765 * needs.sum())
"""


def test_own_models_run_from_their_copies_without_the_others_functions(fleet):
    (fleet.folder / "lib").mkdir()
    (fleet.folder / "lib" / "models.py").write_text(MODELS)
    (fleet.folder / "needs.csv").write_text("needs\n1\n2\n1\n2\n")
    needs = {"csv": "needs.csv", "column": "needs"}
    agents = [
        {"id": "ann", "model": "lib/models.py:kiln"},
        {"id": "bob", "model": "lib/models.py:pump", "needs": needs},
        {"id": "cy", "model": "lib/models.py:flexible", "energy": 8},
    ]
    outcome = fleet.deploy(depot(agent=agents))
    assert ["models of several agents" in words for words in outcome.warnings] == [True]
    for name in ("ann", "bob", "cy"):
        source = (fleet.out / name / "own" / "models.py").read_text()
        assert ("9.87654" in source, "0.98765" in source) == (name == "ann", name == "bob")
    fleet.start()
    fleet.reaches_optimum()


def test_a_model_that_opens_a_file_by_itself_is_warned_of(fleet):
    (fleet.folder / "side.txt").write_text("3")
    opening = "import pathlib\npathlib.Path(__file__).with_name('side.txt').read_text()\n"
    (fleet.folder / "models.py").write_text(opening + MODELS)
    document = depot(agent=[{"id": "ann", "model": "models.py:kiln"}])
    from_document(document, fleet.folder)
    (warning,) = fleet.deploy(document).warnings
    assert "does not run until you copy in" in warning and "side.txt" in warning
