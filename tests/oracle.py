"""A central solve written from the manual alone. It shares no code with peerwatt.

It takes a scenario as a dict, with lists or numbers for series and hours for times.
"""

import math
import warnings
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
        agents = {table["id"]: self.agent(table) for table in self.document["agent"]}
        total = cp.Variable(self.slots)
        constraints = [c for agent in agents.values() for c in agent[2]]
        constraints.append(total == sum(agent[0] for agent in agents.values()))
        constraints += [
            over <= 0 for over in self.overs({k: a[0] for k, a in agents.items()}, total)
        ]
        constraints += [over <= 0 for over in self.fuses({k: a[3] for k, a in agents.items()})]
        cost = sum(agent[1] for agent in agents.values())
        objective = cp.max(total) if self.is_peak else cost + self.bill(total)
        return _minimum(objective, constraints, seconds)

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

    def assert_keeps_promise(self, result, tolerance=1e-4):
        """All three parts of `converged`, from the published powers alone."""
        assert result["status"] == "converged", result["reason"]
        powers = {name: np.array(agent["power"]) for name, agent in result["agents"].items()}
        total, moved = sum(powers.values()), sum(map(np.abs, powers.values()))
        largest = max(np.abs(self.series(v)).max() for v in self._powers_named())
        for over in self.overs(powers, total):
            assert over.max() <= tolerance * moved.max() + 1e-7 * largest

        costs = []
        for table in self.document["agent"]:
            power, cost, constraints, _ = self.agent(table)
            near = cp.abs(power - powers[table["id"]]) <= 1e-6 * largest
            costs.append(_minimum(cost, [*constraints, near]))
            assert costs[-1] is not None, f"{table['id']} cannot follow its plan"
        bill = self.bill(total).value
        objective = total.max() if self.is_peak else sum(costs) + bill
        optimum = self.optimum()
        gross = moved.max() if self.is_peak else sum(map(abs, costs)) + abs(bill)
        prices = max(np.abs(result["price"]).max(), np.abs(self.grid.get("price", 0)).max(), 1e-2)
        noise = 1e-6 * prices * self.hours * self.slots * len(costs) * largest
        allowed = tolerance * max(abs(optimum), 0.05 * gross) + noise
        assert abs(result["objective"] - optimum) <= allowed
        # The room that `near` leaves is worth this much to a car that would rather not be short.
        devices = [d for table in self.document["agent"] for d in table.get("device", [table])]
        room = (
            1e-6
            * largest
            * self.hours
            * self.slots
            * sum(d.get("shortfall_cost", 0) for d in devices)
        )
        assert -allowed - noise - room <= objective - optimum <= allowed + noise

    def _powers_named(self):
        for table in self.document["agent"]:
            for device in table.get("device", [table]):
                yield from (
                    device[k] for k in ("power", "max_power", "available", *RATES) if k in device
                )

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
            return power, keys["shortfall_cost"] * missing, [*limits, missing >= 0]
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


def _minimum(objective, constraints, seconds=60):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    if problem.is_mixed_integer():
        with warnings.catch_warnings(action="ignore"):  # of the time limit
            problem.solve(cp.HIGHS, time_limit=seconds, mip_rel_gap=1e-5)
        found = math.isfinite(problem.solver_stats.extra_stats.objective_function_value)
        return problem.value if found and problem.status != "infeasible" else None
    if problem.objective.expr.is_pwl():
        tight = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        problem.solve(cp.HIGHS, **tight)
    else:
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    assert problem.status in ("optimal", "infeasible")
    return problem.value if problem.status == "optimal" else None
