"""From a scenario file, a bundled name or a problem stated in Python to a checked `Scenario`."""

import os
import time
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from peerwatt.protocol.errors import InfeasibleError, InputError, first_few
from peerwatt.scenarios import bundled
from peerwatt.scenarios.energy import areas
from peerwatt.scenarios.energy.dc_flow import flow_range
from peerwatt.scenarios.energy.site import Site
from peerwatt.scenarios.energy.wiring import wiring_warnings
from peerwatt.scenarios.files.checking import (
    check_format,
    check_numbers,
    convert,
    read_document,
    unknown,
    within,
)
from peerwatt.scenarios.files.text import read_text_with_guess
from peerwatt.scenarios.generic.forms import Problem
from peerwatt.scenarios.generic.general import general_owners
from peerwatt.scenarios.models.own import takes
from peerwatt.scenarios.scenario import Scenario, graph_of, make_owner
from peerwatt.scenarios.schema import (
    FORMAT,
    AgentConfig,
    Grid,
    Network,
    PublicConfig,
    ScenarioFile,
    check_id,
)

_AGENT_KEYS = ("id", "device", "buses", "safe_power", "mqtt", "meter")
# A line without a limit is bounded at this many times the power of all devices. Loops can carry
# more than is injected.
UNLIMITED_FLOW = 3


def load(source: str | os.PathLike[str]) -> Scenario:
    path = Path(source)
    if not path.is_file() and str(source) in bundled.names():
        path = bundled.path(str(source))
    elif not path.exists() and not path.suffix:
        raise InputError(
            f"no such file, and {unknown('bundled scenario', str(source), bundled.names())}"
        )
    document = read_document(path, FORMAT)
    with within(source):
        scenario = from_document({"name": path.stem} | document, path.resolve().parent)
    if path.is_file() and (guess := read_text_with_guess(path)[1]):
        scenario.warnings.append(f"{path.name} is not UTF-8; its names were read as {guess}")
    return scenario


def from_document(document: dict[str, Any], folder: Path = Path()) -> Scenario:
    check_format(document, FORMAT)
    agents = document.get("agent")
    file = convert(document | ({"agent": []} if isinstance(agents, list) else {}), ScenarioFile)
    if not agents:
        raise InputError("there is no [[agent]]")
    public = PublicConfig(**{key: getattr(file, key) for key in PublicConfig.__struct_fields__})
    check_public_config(public, folder)
    configs, owner_of = _agent_configs(agents, bool(file.line), folder)
    named = {f"{name}.meter": agent for name, agent in public.meters.items()}
    named |= {f"{key}: fetcher": each.fetcher for key, each in public.feeds.items() if each.fetcher}
    for key, agent in named.items():
        if agent not in configs:
            with within(key):
                raise unknown("agent", agent, configs)
    _join_circuits(public, configs)
    lines, ties = file.line, None
    if file.line or owner_of:
        lines, ties = _join_lines(file, public, configs, owner_of, folder)
    now = time.time()
    owners = {name: make_owner(public, each, folder, False, now) for name, each in configs.items()}
    graph = graph_of(file.network, list(configs), ties)
    warnings = _warnings(public, configs, folder)
    for island in sorted(graph.islands, key=lambda each: (-len(each), min(each)))[1:]:
        warnings.append(
            f"no line joins {first_few(sorted(island))} to the rest, so it is an island"
        )
    return Scenario(public, file.network, graph, owners, configs, lines, folder, warnings)


def from_problem(problem: Problem, network: Network) -> Scenario:
    owners = general_owners(problem)
    public = PublicConfig(format=FORMAT, name=type(problem).__name__.lower())
    return Scenario(public, network, graph_of(network, list(owners)), owners)


def check_public_config(public: PublicConfig, folder: Path) -> None:
    horizon, start = public.horizon, public.horizon.start
    if horizon.timezone is not None and horizon.zone is None:
        raise InputError(
            f"horizon.timezone: {horizon.timezone!r} is no time zone; "
            "give a name such as Europe/Oslo"
        )
    if horizon.rolling and start and not (start.tzinfo or horizon.zone):
        raise InputError("horizon.rolling: horizon.start needs a UTC offset, or horizon.timezone")
    if start and not 1970 < start.year < 9000:
        raise InputError(f"horizon.start: the year {start.year} is out of range")
    if public.consensus and (public.grid != Grid() or public.circuit or public.horizon.rolling):
        raise InputError("consensus: such a problem has no grid, circuits or rolling horizon")
    if public.meters and not horizon.rolling:
        raise InputError(f"{next(iter(public.meters))}.meter: it needs horizon.rolling = true")
    if public.feeds and not (horizon.origin and horizon.origin.tzinfo):
        raise InputError(
            f"{next(iter(public.feeds))}: a url needs horizon.rolling, or a horizon.start with "
            "a UTC offset"
        )
    names = [circuit.name for circuit in public.circuit]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"circuit {twice[0]}: name: used twice")
    if unbounded := [each.name for each in public.circuit if each.limit is each.fuse is None]:
        raise InputError(f"circuit {unbounded[0]}: limit: missing; give a limit, a fuse or both")
    site = Site(public, AgentConfig(id=""), folder)
    site.tariff(site.first_ledger(1))  # which reads and checks its series


def _agent_configs(
    agents: list[Any], has_lines: bool, folder: Path
) -> tuple[dict[str, AgentConfig], dict[str, str]]:
    """Each agent's part, and the agent that each bus belongs to."""
    configs: dict[str, AgentConfig] = {}
    owner_of: dict[str, str] = {}
    taken = set()
    for number, table in enumerate(agents, 1):
        with within(f"agent {number}"):
            if not isinstance(table, dict) or "id" not in table:
                raise InputError("id: missing")
            with within("id"):
                check_id(name := table["id"])
        with within(f"agent {name}"):
            if name.lower() in taken:
                raise InputError("id: used twice (upper and lower case count as the same)")
            taken.add(name.lower())
            configs[name] = _agent_config(table, folder)
            with within("buses"):
                for bus in convert(table.get("buses", [name] if has_lines else []), list[str]):
                    if owner_of.setdefault(bus, name) != name:
                        raise InputError(f"{bus!r} belongs to {owner_of[bus]}")
                if table.get("buses") == []:
                    raise InputError("expected one bus or more")
    return configs, owner_of


def _agent_config(table: dict[str, Any], folder: Path) -> AgentConfig:
    model = str(table.get("model"))
    # An own model whose function takes one of these keys gets it.
    passed = [
        k for k in ("mqtt", "meter") if k in table and ":" in model and takes(model, folder, k)
    ]
    own = {key: table[key] for key in _AGENT_KEYS if key in table and key not in ("buses", *passed)}
    rest = {key: value for key, value in table.items() if key not in (*own, "buses")}
    if (
        rest
        and "model" not in rest
        and ("device" in table or "buses" in table or "devices" in rest)
    ):
        raise unknown("key", next(iter(rest)), _AGENT_KEYS)
    if "model" in rest and "device" in table:
        raise InputError("give either a model or [[agent.device]] tables, not both")
    if rest or not (table.get("device") or "buses" in table):
        own["device"] = [rest]
    check_numbers(table)
    # Date-times become text, so that a part reads the same from TOML, JSON and stored state.
    return convert(msgspec.to_builtins(own), AgentConfig)


def _join_circuits(public: PublicConfig, configs: dict[str, AgentConfig]) -> None:
    for circuit in public.circuit:
        with within(f"circuit {circuit.name}: members"):
            if not circuit.members:
                raise InputError("expected one agent or more")
            for member in dict.fromkeys(circuit.members):
                if member not in configs:
                    raise unknown("agent", member, configs)
                configs[member] = replace(
                    configs[member], circuits=[*configs[member].circuits, circuit.name]
                )


def _join_lines(
    file: ScenarioFile,
    public: PublicConfig,
    configs: dict[str, AgentConfig],
    owner_of: dict[str, str],
    folder: Path,
) -> tuple[list[Any], list[tuple[str, str]]]:
    if (
        public.consensus
        or public.circuit
        or public.grid not in (Grid(), Grid(import_limit=0, export_limit=0))
    ):
        raise InputError(
            "with [[line]] there is no [grid] or [[circuit]]; model a connection as a generator"
        )
    if busless := [name for name in configs if name not in owner_of.values()]:
        raise InputError(f"agent {busless[0]}: buses: missing")
    lines, capacity = areas.checked_lines(file.line, owner_of), 0.0
    if any(abs(side) == float("inf") for line in lines for side in flow_range(line)):
        capacity = sum(_capacity(public, config, folder) for config in configs.values())
    by_agent, ties = areas.split(lines, owner_of, UNLIMITED_FLOW * capacity)
    for name, area in by_agent.items():
        configs[name] = replace(configs[name], area=area)
    return lines, ties


def _capacity(public: PublicConfig, config: AgentConfig, folder: Path) -> float:
    """The most that an agent draws or supplies in any slot."""
    site = make_owner(public, config, folder, live=False)
    try:
        with within(f"agent {config.id}"):
            local = site.build(site.first_ledger(1)).local
    except InfeasibleError:
        return 0.0
    return local.scales.power * public.horizon.slots


def _warnings(public: PublicConfig, configs: dict[str, AgentConfig], folder: Path) -> list[str]:
    site = Site(public, AgentConfig(id=""), folder)
    tariff = site.tariff(site.first_ledger(1))
    warnings = tariff.horizon.warnings + tariff.warnings
    costs = {"cost", "cost_points", "shortfall_cost", "wear_cost", "final_value"}
    costed = any(costs & device.keys() for config in configs.values() for device in config.device)
    if public.grid.objective == "peak" and (
        costed or public.grid.price or public.grid.demand_charge
    ):
        warnings.append("the objective is the peak, so prices and costs play no part")
    if public.horizon.rolling:
        warnings += [
            each for config in configs.values() for each in wiring_warnings(public, config)
        ]
    return warnings
