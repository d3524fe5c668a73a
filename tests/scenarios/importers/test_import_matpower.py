import re

import needs
import networkx as nx
import pytest
from dc_reference import CASES, pypower_optimum, scenario_optimum
from samples import CASE, DC_LINE

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.importers.areas import split_into_areas
from peerwatt.scenarios.importers.matlab_arithmetic import evaluate
from peerwatt.scenarios.importers.matpower import import_dispatch, import_power_flow

FIRST_COST = "2\t0\t0\t3\t0.01\t10\t5\t0\t0\t0"


@pytest.fixture
def flow(write):
    def flow(text, areas=None):
        return import_power_flow(write(text, ".m"), areas).document | {"name": ""}

    return flow


def devices(document, agent):
    return next(each for each in document["agent"] if each["id"] == agent)["device"]


def test_dispatch_is_an_island_of_the_generators_in_service(write):
    document, notes = import_dispatch(write(CASE, ".m"))
    assert document["grid"] == {"import_limit": 0, "export_limit": 0} and document["unit"] == "MW"
    assert [agent["id"] for agent in document["agent"]] == ["gen-1", "gen-3"]
    assert devices(document, "gen-1") == [
        {
            "model": "generator",
            "max_power": 200,
            "min_power": 10,
            "cost": {"quadratic": 0.01, "linear": 10, "fixed": 5},
        },
        {"model": "load", "power": 145 / 2},
    ]
    assert "left out rows 2, 4 of mpc.gen: out of service" in notes


@pytest.mark.parametrize("areas", [None, 1, 2, 3, 5])
def test_our_mesh_matches_pypower(write, areas):
    path = write(CASE, ".m")
    optimum = pypower_optimum(path)
    assert optimum > 1.05 * pypower_optimum(path, lines=False), "a line must be congested"
    document, _ = import_power_flow(path, areas)
    assert len(document["agent"]) == (areas or 5)
    assert scenario_optimum(document) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_public_cases_match_pypower(name):
    path = needs.public_data(f"matpower/{name}.m")
    document, _ = import_power_flow(path, 4)
    assert scenario_optimum(document) == pytest.approx(pypower_optimum(path), rel=1e-5)


def test_a_dc_line_keeps_its_limits_and_losses(flow):
    document = flow(CASE + DC_LINE)
    keys = {"from": "10", "to": "35", "kind": "dc", "min_flow": 0, "max_flow": 20}
    assert document["line"][-1] == {"name": "dcline-1", **keys, "loss": 0.02, "fixed_loss": 0.5}
    assert scenario_optimum(document) < scenario_optimum(flow(CASE))


@pytest.mark.parametrize(
    ("least", "loss", "noted"), [(-20, 0.02, True), (0, 0.02, False), (-20, 0, False)]
)
def test_a_dc_line_that_would_gain_power_in_matpower_is_noted(write, least, loss, noted):
    line = DC_LINE.replace(" 0 20 ", f" {least} 20 ").replace("0.02", str(loss))
    note = "DC line 1 loses power in both directions; in MATPOWER it gains in reverse"
    assert (note in import_power_flow(write(CASE + line, ".m")).notes) == noted


def test_a_dispatchable_load_costs_what_pypower_says(write):
    text = CASE.replace("100\t0\t500\t0", "100\t1\t0\t-40").replace(
        "2\t0\t0\t2\t1\t0\t0\t0\t0\t0;\n\t1", "2\t0\t0\t3\t0.5\t45\t0\t0\t0\t0;\n\t1"
    )
    path = write(text, ".m")
    document, _ = import_power_flow(path)
    assert {"model": "load", "power": 40} in devices(document, "bus-20")
    assert scenario_optimum(document) == pytest.approx(pypower_optimum(path), rel=1e-6)


def test_a_cubic_cost_becomes_segments_on_the_curve(flow):
    document = flow(CASE.replace(FIRST_COST, "2 0 0 4 0.001 0 10 5 0 0"))
    points = devices(document, "bus-10")[0]["cost_points"]
    assert (points[0][0], points[-1][0]) == (10, 200) and len(points) > 50
    assert [y for _, y in points] == pytest.approx([x**3 / 1000 + 10 * x + 5 for x, _ in points])


@pytest.mark.parametrize("most", ["Inf", "1e13"])  # no scenario may hold either
def test_an_unbounded_generator_gets_a_bound_it_cannot_reach(flow, most):
    document = flow(CASE.replace("200\t10", f"{most}\t10"))
    assert 1000 < devices(document, "bus-10")[0]["max_power"] < 1e4


IN_KILOWATTS_AND_OHMS = (
    CASE.replace("\t30\t0\t2", "\t30000\t0\t2")
    .replace("\t120\t", "\t120000\t")
    .replace("\t-5\t", "\t-5000\t")
    + "mpc.branch(:, 4) = 8 * mpc.branch(:, 4);\n"
)
SAME_CASE = {
    "units converted": IN_KILOWATTS_AND_OHMS
    + """[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
        VA, BASE_KV] = idx_bus;
    [F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
    volts = mpc.bus(1, BASE_KV) * 1e3;  % a comment
    mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (volts^2 / (mpc.baseMVA * 1e6));
    mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;""",
    "units by range": IN_KILOWATTS_AND_OHMS
    + """define_constants; factor = 0.5; mpc.branch(1:end, BR_X) = mpc.branch(:, BR_X)./8
    mpc.bus(:, 3:4) = mpc.bus(:, 3:4) .* cos(acos(factor)) * 2e-3;""",
    "a copy is a copy": CASE + "old = mpc.bus; old(:, 3) = 0;",
    "block comment": CASE + "%{\nmpc.bus(:, 3) = 0;\n%}\n",
    "after return": CASE + "return\nmpc.bus(:, 3) = 0;",
    "commas, no semicolons": re.sub(r"(?<=\d)\t", ", ", CASE).replace(";\n", "\n"),
    "continued rows": CASE.replace("\t1.1\t0.9", " ... Vmax, Vmin\n 1.1 0.9"),
    "comment in a table": CASE.replace("\t200\t10;", "\t200\t10; % coal]\n%\t1\t2\t3;"),
    "arithmetic in cells": CASE.replace("\t120\t", "\t240/sqrt(4)\t").replace("= 50", "= 100/2"),
    "another name": CASE.replace("mpc", "grid"),
    "empty struct first": CASE.replace("mpc.version", "mpc = struct(); mpc.version"),
    "no function line": CASE.split("\n", 1)[1],
    "version 1": CASE.replace("mpc = mesh", "[baseMVA, bus, gen] = mesh").replace("mpc.", ""),
    "reactive costs": CASE.replace("];\nmpc.bus_name", "2 0 0 1 9 0 0 0 0 0;" * 4 + "];\nmpc.x"),
}


@pytest.mark.parametrize("spelling", SAME_CASE)
def test_other_spellings_give_the_same_scenario(flow, spelling):
    assert flow(SAME_CASE[spelling]) == flow(CASE)


@pytest.mark.parametrize(
    ("text", "value"),
    [("-2^2", -4), ("2^3^2", 64), ("2^-1", 0.5), ("8/2/2", 2), ("1-2-3", -4), ("1d2+2./4", 100.5)],
)
def test_arithmetic_has_matlabs_precedence(text, value):
    assert evaluate(text, {}).item() == value


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "for k = 1:3\n mpc.bus(k, 3) = 0;\nend",
        "if 0\n mpc.bus(:, 3) = 0;\nend",
        "mpc.bus(:, 3) = mpc.bus(:, 3) / unknown;",
        "mpc.bus(:, 3) /= 1000;",
        "mpc.bus(mpc.bus(:, 2) == 1, 3) = 0;",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4);",
        "mpc.bus(:, 3) = mpc.bus(1, :);",
        "mpc.bus(7, 3) = 1;",
        "mpc.gen(2, :) = [];",
        "mpc.bus = mpc.bus';",
        "mpc.bus(:, 3) = " + "(" * 400 + "1" + ")" * 400,
        "convert_units",
    ],
    ids=lambda statement: statement[:40],
)
def test_a_statement_that_is_not_followed_is_refused(flow, statement):
    line = CASE.count("\n") + 1
    with pytest.raises(
        InputError, match=f"line {line}: cannot follow the statement.*convert units"
    ):
        flow(CASE + statement)


def test_nothing_is_executed(flow, tmp_path):
    mark = tmp_path / "mark"
    for call in (f"system('touch {mark}')", f"x = open('{mark}', 'w')"):
        with pytest.raises(InputError, match="never executed"):
            flow(CASE + call)
    assert not mark.exists()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("mpc.gencost", "mpc.other", "has no generator costs"),
        ("mpc.branch", "mpc.other", "has no table mpc.branch"),
        (f"\t{FIRST_COST};\n", "", "gencost has 3 rows"),
        ("\t0.01\t10", "\t-0.01\t10", "line 31: row 1 of mpc.gencost.*not convex"),
        ("\t1200\t", "\t3000\t", "row 3 of mpc.gencost.*not convex"),
        ("\t40\t1200", "\t160\t1200", "do not increase"),
        ("\t3\t0.01", "\t9\t0.01", "announces 9 terms"),
        ("\t3\t0\t0\t40", "\t1e308\t0\t0\t40", r"announces 1e\+308 terms"),
        ("\t120\t", "\tNaN\t", "line 8: row 3 of mpc.bus: PD is nan"),
        ("\t120\t", "\tlots\t", "line 8.*'lots' is not a number"),
        ("\t120\t", "\t120 - 1\t", "line 8.*'-' is not a number"),
        ("\t120\t", "\t", "line 8.*has 12 numbers, but row 1 has 13"),
        ("\t41\t1\t0", "\t40\t1\t0", "bus 40 is listed twice"),
        ("\t41\t40\t", "\t42\t40\t", "row 6 of mpc.branch: there is no bus 42"),
        ("\t0.2\t", "\t0\t", "reactance is 0"),
        ("\t200\t10", "\t5\t10", "PMAX .5. is below PMIN"),
        ("\t100\t1\t", "\t100\t0\t", "no generator is in service"),
        ("\t0.3\t0\t0\t0\t0\t0\t0\t1", "\t0.3\t0\t0\t0\t0\t0\t0\t0", "2 islands.*bus 40, 41"),
        ("= 50", "= 0", "baseMVA must be one positive number"),
        ("'f'};", "'f'", "never closed"),
        ("function mpc = mesh", "time,price", "no MATPOWER case file"),
    ],
)
def test_faults_name_the_place_and_the_cause(flow, old, new, cause):
    assert old in CASE
    with pytest.raises(InputError, match=rf"file1\.m.*{cause}"):
        flow(CASE.replace(old, new))


def test_what_changes_matpowers_optimum_is_mentioned(write):
    _, notes = import_power_flow(write(CASE + "mpc.reserves.req = 25;\nmpc.gen(1, 9) = 99;", ".m"))
    assert "left out mpc.reserves, so the optimum may differ from MATPOWER's" in notes
    assert "applied line 38: mpc.gen(1, 9) = 99" in notes


def test_the_files_own_areas_are_used_when_their_number_fits(flow):
    assert [agent["buses"] for agent in flow(CASE, 2)["agent"]] == [
        ["10", "20"],
        ["35", "40", "41"],
    ]
    with pytest.raises(InputError, match="from 1 to its 5 buses, not 6"):
        flow(CASE, 6)


GRAPHS = {
    "lattice": nx.grid_2d_graph(6, 7),
    "star": nx.star_graph(12),
    "tree": nx.balanced_tree(3, 3),
    "ring": nx.cycle_graph(14),
}


@pytest.mark.parametrize("shape", GRAPHS)
@pytest.mark.parametrize("count", [2, 3, 7, 12])
def test_areas_are_connected_and_cover_the_grid(shape, count):
    graph = nx.convert_node_labels_to_integers(GRAPHS[shape])
    areas = split_into_areas(graph, count)
    assert len(areas) == count and sorted(bus for area in areas for bus in area) == sorted(graph)
    assert all(nx.is_connected(graph.subgraph(area)) for area in areas)


@pytest.mark.parametrize("count", [2, 3, 5])
def test_areas_are_cut_at_the_weak_ties(count):
    areas = split_into_areas(nx.ring_of_cliques(count, 6), count)
    assert areas == [list(range(6 * n, 6 * n + 6)) for n in range(count)]
