"""Small things that many tests use."""

import json
import subprocess
import sys
import tomllib

import peerwatt
from peerwatt.protocol.simulation.simulator import Simulator
from peerwatt.scenarios import bundled, loading
from peerwatt.scenarios.energy import changes, metered

COMMAND = [sys.executable, "-m", "peerwatt"]
ROOM = {"model": "thermostat", "power": 2, "loss_rate": 0.1, "heat_rate": 3}
ROOM |= {"outside": 5, "initial": 20, "min": 18, "max": 22}


def command(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=280, **options
    )


def document(agents, slots=4, minutes=60, **tables):
    """A scenario whose agents are given as {id: keys}."""
    listed = [{"id": name} | keys for name, keys in agents.items()]
    return {"format": 1, "horizon": {"slots": slots, "minutes": minutes}, "agent": listed} | tables


def car(energy, max_power=7, **keys):
    return {"model": "ev", "energy": energy, "max_power": max_power} | keys


def load(power):
    return {"model": "load", "power": power}


def bundled_document(name):
    return tomllib.loads(bundled.path(name).read_text())


def simulated(scenario, **options):
    """The result, as `--json` would print it."""
    return json.loads(peerwatt.run(scenario, simulate=True, **options).to_json())


def simulator_of(scenario_document, seed=0, now=0.0, exact=False):
    scenario = loading.from_document(scenario_document)
    scenario.follow_clock()
    return Simulator(list(scenario.owners), scenario.spawn, seed, now, exact)


def amend(simulator, name, change, *arguments):
    """Apply one of `changes` at an agent, as its HTTP route does."""
    agent = simulator.agents[name]
    epoch = agent.amend(change(agent.owner, agent.current(simulator.now), *arguments))
    simulator.pump(agent)
    return epoch


def measure(simulator, name, body):
    agent = simulator.agents[name]
    served = agent.served(simulator.now)
    setpoints = served and served.setpoints(agent.owner.time_at(simulator.now))
    ledger = changes.measure(agent.owner, agent.current(simulator.now), body, setpoints)
    epoch = agent.measure(ledger, "plugged" in body)
    simulator.pump(agent)
    return epoch


def read_meter(simulator, name, body):
    agent, now = simulator.agents[name], simulator.now
    agent.read_meter(*metered.read_meter(agent.owner, agent.current(now), body), now)
    simulator.pump(agent)


def served(simulator):
    """The plans being served, as a result that the oracle can judge."""
    progress = next(iter(simulator.agents.values())).progress
    plans = {name: agent.ledger.plan for name, agent in simulator.agents.items()}
    return {
        "status": progress.state,
        "reason": progress.reason,
        "objective": progress.latest and progress.latest.objective,
        "estimated": False,
        "gap": progress.latest and progress.latest.gap,
        "price": next(iter(plans.values())).price,
        "agents": {k: {"power": x.power, "cost": x.details["cost"]} for k, x in plans.items()},
    }
