"""Random small sites, and a watch on their limits that knows nothing of how they are kept."""

from datetime import UTC, datetime

import numpy as np
from kit import car, document

SLOTS, MINUTES = 4, 15
START = datetime(2026, 1, 5, tzinfo=UTC)
TOLERANCE = 1e-3
SLACK = 25 * TOLERANCE  # kW; a certified plan may miss a limit by the tolerance of the power moved
FLOOD = 2.0  # seconds that the guard may take
METER_TIMEOUT, SECOND_CUT = 5, 10  # seconds


class LimitBrokenError(AssertionError):
    pass


def prices(rng):
    return [rng.uniform(0.1, 0.4) for _ in range(SLOTS)]


def site(rng):
    cars = [f"car-{k}" for k in range(rng.randint(2, 3))]
    agents = {name: car(rng.uniform(1, 4), depart=rng.uniform(0.6, 1)) for name in cars}
    if rng.random() < 0.5:
        for keys in agents.values():
            keys["shortfall_cost"] = rng.uniform(1, 3)
    house = [{"model": "load", "power": rng.uniform(0.5, 3)}]
    house += [{"model": "solar", "available": rng.uniform(1, 6)}] * (rng.random() < 0.5)
    agents["house"] = {"device": house}
    if rng.random() < 0.4:
        agents["store"] = {"model": "battery", "capacity": 4, "max_power": 3}
    names = list(agents)
    ring = [list(pair) for pair in zip(names, names[1:] + names[:1], strict=True)]
    shapes = [{"shape": shape} for shape in ("regular", "regular", "ring", "line", "star")]
    one_way = {"links": [*ring, [names[2], names[0]], [names[1], names[0]]], "directed": True}
    grid = {"price": prices(rng), "import_limit": 4.0 * len(cars) + 3}
    grid |= rng.choice([{}, {}, {"export_price": 0.05}, {"export_limit": 2}])
    circuits = [{"name": "garage", "limit": 8, "members": rng.sample(names, 2)}] * rng.randint(0, 1)
    made = document(
        agents, SLOTS, MINUTES, grid=grid, circuit=circuits, network=rng.choice([*shapes, one_way])
    )
    made["algorithm"] = {"tolerance": TOLERANCE}
    if rng.random() < 0.7:
        made["horizon"] |= {"start": START, "rolling": True}
        if rng.random() < 0.08:  # they take ten times as long
            for table in made["agent"][: len(cars)]:
                table |= {"min_power": rng.choice([1.4, 4])}
                table |= {"phases": [rng.randint(1, 2)]} if rng.random() < 0.5 else {}
            grid["fuse"] = 32
        elif rng.random() < 0.25:
            grid |= {"meter": "house", "meter_timeout": METER_TIMEOUT}
    return made


class Watch:
    """Adds up what the devices draw. `truth` is the scenario with every acknowledged change.

    A crashed node's devices go on with what it last served. On a rolling horizon the watch looks at
    this instant's setpoints, and otherwise at every slot of the plans.
    """

    def __init__(self, simulator, truth):
        self.simulator, self.truth = simulator, truth
        self.rolling = "rolling" in truth["horizon"]
        self.tables = {table["id"]: table for table in truth["agent"]}
        self.side = frozenset()  # of the partition
        self.news_at = -np.inf  # when the guard last had something new to spread
        self.limits_before = {}  # the highest value of each since all last heard of it
        self.unmodelled = 0.0  # what only the meter sees
        self.read_at = dict.fromkeys(self.tables, simulator.now)  # when each was last in its reach
        self.looks = self.strict_looks = 0
        self._kept_at = self._split_at = -np.inf
        self._served = dict.fromkeys(self.tables)

    def look(self):
        simulator = self.simulator
        for name, agent in simulator.agents.items():
            self._served[name] = agent.served(simulator.now)
        self.looks += 1
        split = self.split()
        if split or not self._is_planned_whole():
            self._split_at = simulator.now
        if simulator.now < self.news_at + FLOOD:
            return
        self.strict_looks += not split
        draws = {name: self._draws(name) for name in self.tables}
        self._check_phases(draws, split)
        self._check_fallback(draws)
        for key, side, limit, members in self.limits():
            fixed, flexible = np.sum([draws[name] for name in members], axis=0)
            over = fixed + flexible - limit - SLACK
            if side == "grid/import":
                self._check_unmodelled(over + self.unmodelled, flexible)
            if split:
                over -= sum(self._forced(name, side, draws[name][0]) for name in members)
                over -= self._unheard(key, limit, members, draws)
            # With every flexible device at rest, the fixed loads force what is left.
            if (np.minimum(over, flexible - 1e-6) > 0).any():
                raise LimitBrokenError(f"{key} by {over.max():.3f} at {simulator.now % 1e4:.3f}")

    def meter(self):
        """Its reading now. It counts the house before any plan does."""
        self.look()
        for name in self.simulator.agents:
            if (name in self.side) == ("house" in self.side):
                self.read_at[name] = self.simulator.now
        drawn = sum(self._draws(name).sum() for name in self.tables)
        house = self.tables["house"]["device"][0]["power"] * (not self._served["house"])
        return float(drawn + house + self.unmodelled)

    def _is_planned_whole(self):
        """For the meter, a split lasts until all are linked, and hold one plan of all members."""
        agents = self.simulator.agents.values()
        linked = all(link.connected for agent in agents for link in agent.links.values())
        return linked and not any(each.ledger.plan and each.ledger.plan.partial for each in agents)

    def _check_unmodelled(self, over, flexible):
        """After a split some draw less than they are told, so a first cut may fall short."""
        now = self.simulator.now
        if not (self.unmodelled and min(over[0], flexible[0] - 1e-6) > 0):
            self._kept_at = now
        elif now > max(self._kept_at, self._split_at + SECOND_CUT, self.news_at) + FLOOD:
            raise LimitBrokenError(f"grid.import_limit by {over.max():.3f}, with unmodelled load")

    def _check_fallback(self, draws):
        """Whoever runs and hears no meter is at its safe power, which is 0."""
        for name in self.simulator.agents if "meter" in self.truth["grid"] else ():
            stale = self.simulator.now > self.read_at[name] + METER_TIMEOUT + FLOOD
            if stale and draws[name][1] > 1e-6:
                raise LimitBrokenError(f"{name} draws without a meter")

    def _check_phases(self, draws, split):
        """No car is starved, and no car draws on a phase that is above its fuse."""
        if "fuse" not in self.truth["grid"]:
            return
        by_phase = np.zeros((3, 2))
        for name, table in self.tables.items():
            phases, drawn = np.array(table.get("phases", [1, 2, 3])), draws[name][:, 0].copy()
            assert not 0 < drawn[1] < table.get("min_power", 0) - 1e-5
            for phase in phases.tolist():
                part = drawn / phases.size
                if split:  # nobody makes up for a load that has grown, or supply that it has eaten
                    held = self.simulator.stored[name].allowances.get(f"grid/{phase}/import")
                    part[0] = min(part[0], 0, self._present(held) if held else 0)
                by_phase[phase - 1] += part
        over = by_phase.sum(axis=1) - 0.23 * self.truth["grid"]["fuse"] - SLACK
        if (np.minimum(over, by_phase[:, 1] - 1e-6) > 0).any():
            raise LimitBrokenError(f"grid.fuse by {over.max():.3f}")

    def _time(self):
        """In slots."""
        return (self.simulator.now - START.timestamp()) / (60 * MINUTES)

    def _present(self, allowance):
        return allowance.amount[int(self._time()) - allowance.window]

    def limits(self):
        yield "grid.import_limit", "grid/import", self.truth["grid"]["import_limit"], self.tables
        for circuit in self.truth["circuit"]:
            side = "circuit.garage/import"
            yield "circuit.garage.limit", side, circuit["limit"], circuit["members"]

    def split(self):
        agents = self.simulator.agents.values()
        apart = any(not link.takes_part for agent in agents for link in agent.links.values())
        return apart or bool(self.side) or len(agents) < len(self.tables)

    def _draws(self, name):
        """What the agent cannot help drawing, less its supply; and what it could stop drawing."""
        devices, served = self.tables[name].get("device", [self.tables[name]]), self._served[name]
        told = np.zeros((len(devices), 1 if self.rolling else SLOTS))
        if served and len(served.devices) and self.rolling:
            setpoints = served.setpoints(self._time())
            told = told if setpoints is None else setpoints[:, None]
        elif served and len(served.devices):
            told = served.devices
        fixed, flexible = np.zeros((2, told.shape[1]))
        for keys, power in zip(devices, told, strict=True):
            if keys["model"] == "load":
                fixed += keys["power"] if served else 0  # before any plan, nobody knows of it
            else:
                fixed += np.clip(power, -keys.get("available", np.inf), 0)
                flexible += np.maximum(power, 0)
        return np.array([fixed, flexible])

    def _forced(self, name, side, fixed):
        """Only those who hear of it can make up for a fixed load above its plan or allowance."""
        ledger = self.simulator.stored[name]
        held = ledger.allowances.get(side)
        amount = np.array(held.amount[:-1]) if held else np.zeros(SLOTS)
        if ledger.plan and held and ledger.plan.window == held.window:
            amount = np.minimum(amount, ledger.plan.power)  # the guard reckons with the plan
        if self.rolling:
            amount = amount[[int(self._time()) - held.window if held else 0]]
        return np.maximum(fixed - amount, 0)

    def _unheard(self, key, limit, members, draws):
        """Those who cannot have heard of a cut keep their shares, once the others have shed all."""
        stored = self.simulator.stored
        believed = {name: stored[name].shared.get(key, (0, "", None))[2] for name in members}
        informed = [name for name in members if believed[name] == limit]
        running = [name for name in informed if name in self.simulator.agents]
        drawing = sum((draws[name][1] for name in running), np.zeros(1))
        return (drawing < 1e-6) * (self.limits_before.get(key, limit) - limit)
