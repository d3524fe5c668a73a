"""A central solve written from the manual alone. It shares no code with peerwatt.

It takes a scenario as a dict, with lists or numbers for series and hours for times.
"""

import math
import warnings
from contextlib import suppress
from datetime import datetime
from itertools import pairwise

import cvxpy as cp
import numpy as np

RATES = ("max_charge", "max_discharge")


class Oracle:
    def __init__(self, document):
        horizon = document.get("horizon", {})
        self.slots, self.hours = horizon.get("slots", 1), horizon.get("minutes", 60) / 60
        self.start = horizon.get("start")
        self.document, self.grid = document, document.get("grid", {})
        self.is_peak = self.grid.get("objective") == "peak"
        self.kilo = 1e6 if document.get("unit") == "MW" else 1e3

    def series(self, value):
        return np.broadcast_to(np.array(value, float), self.slots)

    def agent(self, table):
        """Its power, cost and constraints, and each device's power."""
        parts = [getattr(self, d["model"])(d) for d in table.get("device", [table])]
        powers = [p[0] for p in parts]
        return sum(powers), sum(p[1] for p in parts), [c for p in parts for c in p[2]], powers

    def optimum(self, seconds=60):
        """None if there is no plan. With on/off decisions, the best found in that time."""
        return minimum(*self.problem()[:2], seconds)

    def problem(self, extra=0):
        """The objective, the constraints and the total power, with `extra` drawn besides."""
        agents = {table["id"]: self.agent(table) for table in self.document["agent"]}
        total = cp.Variable(self.slots)
        constraints = [c for agent in agents.values() for c in agent[2]]
        if "line" in self.document:
            flows, angles = self.flows()
            constraints += [flow == angles[name] for name, flow in flows.items()]
            constraints += [over <= 0 for over in self.line_overs(flows)]
            outflows = self.outflows(flows)
            constraints += [agent[0] + sum(outflows[name]) == 0 for name, agent in agents.items()]
        self._balance = total == sum(agent[0] for agent in agents.values()) + extra
        constraints.append(self._balance)
        constraints += [
            over <= 0 for over in self.overs({k: a[0] for k, a in agents.items()}, total)
        ]
        constraints += [over <= 0 for over in self.fuses({k: a[3] for k, a in agents.items()})]
        cost = sum(agent[1] for agent in agents.values())
        objective = cp.max(total) if self.is_peak else cost + self.bill(total)
        return objective, constraints, total

    def price(self):
        """What one more unit of energy costs in each slot. None unless that is one figure."""
        found, nudge = [], 1e-6 * (1.5 + np.cos(np.arange(self.slots)))
        for extra in (nudge, -nudge):
            objective, constraints, _ = self.problem(extra)
            if minimum(objective, constraints) is None:
                return None
            found.append(-self._balance.dual_value / self.hours)
        return found[0] if np.allclose(*found, rtol=1e-3, atol=1e-6) else None

    @property
    def lines(self):
        """Only AC lines between agents that are one bus each."""
        listed = self.document.get("line", [])
        return {line.get("name", f"{line['from']}-{line['to']}"): line for line in listed}

    def flows(self):
        """For each line a variable, and the flow that the angles at its ends drive."""
        angle = {table["id"]: cp.Variable(self.slots) for table in self.document["agent"]}
        unit = np.median([line["reactance"] for line in self.lines.values()])
        return {name: cp.Variable(self.slots) for name in self.lines}, {
            name: (angle[line["from"]] - angle[line["to"]]) * (unit / line["reactance"])
            for name, line in self.lines.items()
        }

    def outflows(self, flows):
        found = {table["id"]: [] for table in self.document["agent"]}
        for name, line in self.lines.items():
            found[line["from"]].append(flows[name])
            found[line["to"]].append(-flows[name])
        return found

    def line_overs(self, flows):
        for name, line in self.lines.items():
            yield from (sign * flows[name] - line["limit"] for sign in (1, -1) if "limit" in line)

    def bill(self, total):
        price = self.series(self.grid.get("price", 0))
        export = np.minimum(self.series(self.grid.get("export_price", price)), price)
        energy = cp.sum(cp.maximum(cp.multiply(price, total), cp.multiply(export, total)))
        above = cp.pos(cp.max(total) - self.grid.get("paid_peak", 0))
        return self.hours * energy + self.grid.get("demand_charge", 0) * above

    def overs(self, powers, total):
        """By how much each shared limit is exceeded."""
        for key, sign in (("import_limit", 1), ("export_limit", -1)):
            if key in self.grid:
                yield sign * total - self.series(self.grid[key])
        for circuit in self.document.get("circuit", []):
            inside = sum(powers[member] for member in circuit["members"])
            if "limit" in circuit:
                yield inside - self.series(circuit["limit"])
                yield -inside - self.series(circuit["limit"])

    def fuses(self, powers):
        """The same for each phase of each fuse, from each agent's list of its devices' powers."""
        tables = {table["id"]: table.get("device", [table]) for table in self.document["agent"]}
        for fused in [self.grid, *self.document.get("circuit", [])]:
            for phase in (1, 2, 3) if "fuse" in fused else ():
                carried = [
                    power / len(phases)
                    for name in fused.get("members", tables)
                    for keys, power in zip(tables[name], powers[name], strict=True)
                    if phase in (phases := keys.get("phases", (1, 2, 3)))
                ]
                most = fused["fuse"] * self.grid.get("voltage", 230) / self.kilo
                yield from (sign * sum(carried) - most for sign in (1, -1) if carried)

    def load(self, keys):
        return cp.Constant(self.series(keys["power"])), 0, []

    def solar(self, keys):
        power = cp.Variable(self.slots)
        return power, 0, [power <= 0, -power <= self.series(keys["available"])]

    def generator(self, keys):
        output = cp.Variable(self.slots)
        limits = [
            output >= self.series(keys.get("min_power", 0)),
            output <= self.series(keys["max_power"]),
        ]
        if "ramp" in keys and self.slots > 1:
            limits.append(cp.abs(output[1:] - output[:-1]) <= keys["ramp"] * self.hours)
        if points := keys.get("cost_points"):
            pieces = [y + (v - y) / (u - x) * (output - x) for (x, y), (u, v) in pairwise(points)]
            hourly = cp.max(cp.vstack(pieces), axis=0)
        else:
            cost = keys.get("cost", {})
            hourly = cost.get("linear", 0) * output + cost.get("fixed", 0)
            if cost.get("quadratic"):
                hourly += cost["quadratic"] * cp.square(output)
        return -output, self.hours * cp.sum(hourly), limits

    def there(self, keys):
        """The part of each slot that a device is there."""
        times = keys.get("arrive", 0), keys.get("depart", self.slots * self.hours)
        arrive, depart = (
            (t - self.start).total_seconds() / 3600 if isinstance(t, datetime) else t for t in times
        )
        inside = [
            max(min(depart / self.hours, k + 1) - max(arrive / self.hours, k), 0)
            for k in range(self.slots)
        ]
        return np.array(inside)

    def ev(self, keys):
        power, there = cp.Variable(self.slots, nonneg=True), self.there(keys)
        taken, limits = cp.sum(power), [power <= keys["max_power"] * there]
        if least := keys.get("min_power"):
            on, untaken = cp.Variable(self.slots, boolean=True), cp.Variable(nonneg=True)
            limits += [power >= least * cp.multiply(there, on), power <= keys["max_power"] * on]
            taken, limits = taken - untaken, [*limits, untaken <= least * (keys["energy"] > 0)]
        missing = keys["energy"] - taken * self.hours * keys.get("efficiency", 1)
        if "shortfall_cost" in keys and not self.is_peak:
            short = cp.Variable(nonneg=True)  # a steep cost must not be a difference of huge ones
            return power, keys["shortfall_cost"] * short, [*limits, missing == short]
        return power, 0, [*limits, missing == 0]

    def battery(self, keys):
        up, down = cp.Variable(self.slots, nonneg=True), cp.Variable(self.slots, nonneg=True)
        initial, efficiency = keys.get("initial", keys["capacity"] / 2), keys.get("efficiency", 1)
        energy = initial + self.hours * cp.cumsum(up * efficiency - down / efficiency)
        most_up, most_down = (keys.get(k, keys.get("max_power")) for k in RATES)
        limits = [
            up + down * (most_up / most_down if most_down else 1) <= most_up * self.there(keys)
        ]
        limits += [energy >= keys.get("min_energy", 0), energy <= keys["capacity"]]
        limits.append(energy[-1] >= keys.get("final", initial))
        if keys.get("one_way"):
            rising = cp.Variable(self.slots, boolean=True)
            limits += [up <= most_up * rising, down <= most_down * (1 - rising)]
        wear = keys.get("wear_cost", 0) * self.hours * cp.sum(down)
        return up - down, wear - keys.get("final_value", 0) * (energy[-1] - initial), limits

    def runs(self, keys):
        """Each plan that an appliance can follow."""
        profile, end = keys["profile"], keys.get("latest", self.slots * self.hours)
        return np.array(
            [
                np.pad(profile, (k, self.slots - k - len(profile)))
                for k in range(self.slots - len(profile) + 1)
                if k * self.hours >= keys.get("earliest", 0)
                and (k + len(profile)) * self.hours <= end
            ]
        )

    def appliance(self, keys):
        runs = self.runs(keys)
        chosen = cp.Variable(len(runs), boolean=True)
        return runs.T @ chosen, 0, [cp.sum(chosen) == 1]

    def thermostat(self, keys):
        u, temperature = cp.Variable(self.slots, nonneg=True), cp.Variable(self.slots + 1)
        a, gain = math.exp(-keys["loss_rate"] * self.hours), self.series(keys.get("gain", 0))
        heat = cp.multiply(self.series(keys["heat_rate"]), u)
        settles = self.series(keys["outside"]) + (heat + gain) / keys["loss_rate"]
        limits = [u <= 1, temperature[0] == keys["initial"]]
        limits.append(temperature[1:] == a * temperature[:-1] + (1 - a) * settles)
        limits += [
            temperature[1:] >= self.series(keys["min"]),
            temperature[1:] <= self.series(keys["max"]),
        ]
        limits += [u == cp.Variable(self.slots, boolean=True)] if keys.get("on_off") else []
        return keys["power"] * u, 0, limits


def minimum(objective, constraints, seconds=60):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    if problem.is_mixed_integer():
        with warnings.catch_warnings(action="ignore"):  # of the time limit
            problem.solve(cp.HIGHS, time_limit=seconds, mip_rel_gap=1e-5)
        found = math.isfinite(problem.solver_stats.extra_stats.objective_function_value)
        return problem.value if found and problem.status != "infeasible" else None
    if not problem.objective.expr.is_pwl():
        return _by_tangents(problem)
    tight = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    problem.solve(cp.HIGHS, **tight)
    assert problem.status in ("optimal", "infeasible")
    return problem.value if problem.status == "optimal" else None


def _by_tangents(problem):
    """Only the simplex stays exact beside very steep costs, so tangents stand in for squares."""
    squares, cost = [], problem.objective.expr

    def linear(part):
        if isinstance(part, type(cp.square(0))):
            squares.append((cp.Variable(part.shape, nonneg=True), part.args[0]))
            return squares[-1][0]
        return part if part.is_pwl() else part.copy([linear(each) for each in part.args])

    below, cuts, steps = linear(cost), list(problem.constraints), (-1e-2, -2e-5, 2e-5, 1e-2)
    with warnings.catch_warnings(action="ignore"), suppress(cp.SolverError):
        problem.solve(cp.CLARABEL)  # only to place the first tangents well
    for _ in range(60):
        for square, x in squares:
            near = [x.value + step for step in steps] if x.value is not None else []
            cuts += [square >= cp.multiply(at, 2 * x - at) for at in near]
        if (least := minimum(below, cuts)) is None:
            return None
        if max(np.max(x.value**2 - square.value) for square, x in squares) <= 1e-8:
            return least
    raise AssertionError("the tangents did not close in")
