"""Two references for DC optimal power flow that share no code with the importer or the solver."""

import re

import numpy as np
from pypower.api import ppoption, rundcopf

CASES = [
    "pglib_opf_case5_pjm",
    "pglib_opf_case14_ieee",
    "pglib_opf_case30_ieee",
    "pglib_opf_case57_ieee",
    "case_RTS_GMLC",
    "pglib_opf_case118_ieee",
    "case_ACTIVSg200",
    "pglib_opf_case300_ieee",
    "pglib_opf_case793_goc",
]


def plain_tables(path):
    text = re.sub(r"%.*", "", path.read_text(encoding="utf-8"))
    case = {"version": "2", "baseMVA": float(re.search(r"baseMVA\s*=\s*([\d.]+)", text)[1])}
    for name in ("bus", "gen", "branch", "gencost"):
        body = re.search(rf"mpc\.{name}\s*=\s*\[(.*?)\]", text, re.S)[1]
        case[name] = np.array([row.split() for row in body.split(";") if row.strip()], dtype=float)
    return case


def pypower_optimum(path, *, lines=True):
    case = plain_tables(path)
    # PYPOWER takes a table of fewer than 21 columns for the old format, and reshuffles the case.
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, max(0, 21 - case["gen"].shape[1]))))
    if not lines:
        case["branch"][:, 5] = 0
        case["bus"][:, 4] = 0
    result = rundcopf(case, ppoption(VERBOSE=0, OUT_ALL=0, OPF_IGNORE_ANG_LIM=True))
    assert result["success"]
    return float(result["f"])


def scenario_optimum(document):
    """The optimum of a one-slot scenario with lines, straight from what its keys mean."""
    import cvxpy as cp

    buses = {bus: n for n, bus in enumerate(b for a in document["agent"] for b in a["buses"])}
    plants, drawn = [], np.zeros(len(buses))
    for agent in document["agent"]:
        for device in agent.get("device", []):
            at = buses[device.get("bus", agent["buses"][0])]
            if device["model"] == "load":
                drawn[at] += device["power"]
            else:
                plants.append((at, device))
    lines = document["line"]

    def of(items, key, default=0.0):
        return np.array([item.get(key, default) for item in items])

    def incidence(places):
        return np.eye(len(buses))[:, places]

    devices = [device for _, device in plants]
    costs = [device.get("cost", {}) for device in devices]
    output = cp.Variable(len(plants), bounds=[of(devices, "min_power"), of(devices, "max_power")])
    limit = of(lines, "limit", 1e5)
    low = [line.get("min_flow", -most) for line, most in zip(lines, limit, strict=True)]
    high = [line.get("max_flow", most) for line, most in zip(lines, limit, strict=True)]
    flow = cp.Variable(len(lines), bounds=[np.array(low), np.array(high)])
    angle = cp.Variable(len(buses))
    leaves, enters = (incidence([buses[line[end]] for line in lines]) for end in ("from", "to"))
    ahead, back = (cp.Variable(len(lines), nonneg=True) for _ in range(2))
    arriving = cp.multiply(1 - of(lines, "loss"), ahead) - back - of(lines, "fixed_loss")
    sent = ahead - cp.multiply(1 - of(lines, "loss"), back)
    ac = np.flatnonzero(["reactance" in line for line in lines])
    across = (leaves - enters).T @ angle - np.radians(of(lines, "shift"))
    constraints = [
        incidence([at for at, _ in plants]) @ output + enters @ arriving - leaves @ sent == drawn,
        flow == ahead - back,
        flow[ac] == across[ac] / of(lines, "reactance")[ac],
        angle[0] == 0,
    ]
    total = of(costs, "quadratic") @ output**2 + of(costs, "linear") @ output
    total += of(costs, "fixed").sum()
    for n, device in enumerate(devices):
        if "cost_points" in device:
            x, y = np.array(device["cost_points"]).T
            total += cp.max(y[:-1] + cp.multiply(np.diff(y) / np.diff(x), output[n] - x[:-1]))
    problem = cp.Problem(cp.Minimize(total), constraints)
    problem.solve(solver="CLARABEL", canon_backend="SCIPY")
    assert problem.status == "optimal"
    return problem.value
