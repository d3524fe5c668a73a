"""A small live site on a simulated clock."""

from datetime import UTC, datetime

from kit import amend, car, document, simulator_of

from peerwatt.scenarios.energy import changes

START = datetime(2026, 1, 5, tzinfo=UTC)
CARS = ["a", "b", "c"]


class Site:
    """Three cars that want all of a limit of 20 kW that the house leaves."""

    def __init__(self, more=(), minutes=60, circuit=(), slots=4, **grid):
        agents = {name: car(20, 11, depart=4) for name in CARS}
        agents |= {"house": {"model": "load", "power": 2}} | dict(more)
        grid = {"price": [0.1, 0.2, 0.3, 0.4], "import_limit": 20} | grid
        scenario = document(agents, slots, minutes, grid=grid, circuit=list(circuit))
        scenario["horizon"] |= {"start": START, "rolling": True}
        self.simulator = simulator_of(scenario, now=START.timestamp(), exact=True)
        self.simulator.delay = 0.02
        self.simulator.settle()

    def wait(self, seconds):
        self.simulator.run(until=self.simulator.now + seconds)

    def limit(self, at, **keys):
        return amend(self.simulator, at, changes.change_grid, keys, at, self.simulator.now)

    def setpoint(self, *names):
        now, agents = self.simulator.now, self.simulator.agents
        return sum(
            float(agents[name].served(now).setpoints(agents[name].owner.time_at(now)).sum())
            for name in names
        )

    def epoch(self):
        return max(agent.epoch for agent in self.simulator.agents.values())
