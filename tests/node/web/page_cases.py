"""Small scenarios of every kind that a page must draw."""

from kit import bundled_document, car, document, load

from peerwatt.node.commands import saving
from peerwatt.scenarios import loading, simulation
from peerwatt.scenarios.results.baseline import acting_alone

MARKUP = '</script><img src=x onerror="window.injected=1"><b>$\\x$ &amp; %{y}</b>'
PRICES = [0.30, 0.10, 0.20, 0.25]


def depot(limit=9, **tables):
    cars = {"car-1": car(10), "car-2": car(6, arrive=1, depart=3)}
    return document(cars, grid={"price": PRICES, "import_limit": limit}, name="depot") | tables


def generator(most, linear, **keys):
    cost = {"quadratic": 0.01, "linear": linear}
    return {"model": "generator", "max_power": most, "cost": cost} | keys


def two_buses(demand, west="west", line="tie", limit=30):
    """Cheap power in the west, demand in the east, and a weak line between."""
    agents = {
        "a": {"buses": [west], "device": [generator(100, 10)]},
        "b": {"buses": ["east"], "device": [generator(100, 30), load(demand)]},
    }
    tie = {"name": line, "from": west, "to": "east", "reactance": 0.001, "limit": limit}
    return document(agents, slots=len(demand), line=[tie], unit="MW")


def marked_up():
    battery = {"model": "battery", "name": MARKUP, "capacity": 4, "max_power": 2}
    agents = {"house": {"device": [battery, load(1)]}, "car": car(10)}
    circuit = {"name": MARKUP, "limit": 3, "members": ["car"]}
    return document(agents, grid={"price": PRICES}, name=MARKUP, circuit=[circuit])


ISLAND = {"import_limit": 0, "export_limit": 0}
UNREPAIRED = {"name": "tracking-admm", "max_rounds": 10}
CASES = {
    "depot": depot,
    "infeasible": lambda: depot(limit=3),
    "own-infeasible": lambda: document({"a": car(99), "b": car(1)}),
    "not-converged": lambda: bundled_document("microgrid") | {"algorithm": UNREPAIRED},
    "peak": lambda: depot(grid={"objective": "peak"}),
    "circuit": lambda: depot(12, circuit=[{"name": "garage", "limit": 4, "members": ["car-1"]}]),
    "short": lambda: document(
        {"keen": car(10, shortfall_cost=5), "patient": car(10, shortfall_cost=1)},
        grid={"price": PRICES, "import_limit": 4},
    ),
    "island": lambda: document({"g": generator(9, 0.2), "l": load([2, 8, 5, 3])}, grid=ISLAND),
    "dispatch": lambda: document(
        {"g1": generator(9, 0.2), "g2": generator(9, 0.3), "l": load(12)}, slots=1, grid=ISLAND
    ),
    "lines": lambda: two_buses([20, 80, 50]),
    "consensus": lambda: bundled_document("logistic") | {"algorithm": {"tolerance": 1e-2}},
    "markup": marked_up,
    "markup-lines": lambda: two_buses([80], west=MARKUP, line=MARKUP),
}


def solved(scenario_document):
    """The result, and the baseline that `run --out` saves with it."""
    scenario = loading.from_document(scenario_document)
    result = simulation.simulate(scenario)
    return result, acting_alone(scenario, result)


def saved(scenario_document, folder):
    saving.prepare(folder)
    saving.save(*solved(scenario_document), folder)
    return folder
