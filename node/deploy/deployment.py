"""A whole deployment. All input is checked before the first file is written."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from peerwatt.node.config import FORMAT as CONFIG_FORMAT
from peerwatt.node.config import OCPP_PASSWORD, NodeConfig, load_config
from peerwatt.node.deploy import compose, folder, kubernetes, members, systemd
from peerwatt.node.deploy.authority import CA, Authority, token_at
from peerwatt.node.deploy.data import Packer
from peerwatt.node.deploy.hosts import read_hosts
from peerwatt.node.deploy.record import FORMAT, OPERATOR, Record, read_record, write_record
from peerwatt.node.net.security import Access
from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.energy.wiring import broker_address, chargers
from peerwatt.scenarios.files.atomic import write_atomically
from peerwatt.scenarios.files.checking import convert, read_document, within
from peerwatt.scenarios.scenario import Scenario, make_owner

OCPP_PASSWORD_BYTES = 10  # as 20 hexadecimal digits, which is all that some chargers take
_LAUNCH_FILES = {"compose": compose.FILE, "kubernetes": kubernetes.FILE}


@dataclass
class Deployed:
    """`reload` and `restart` name the nodes that must be told of a change, if they are running."""

    record: Record
    joined: list[str]
    removed: list[str]
    warnings: list[str]
    chargers: dict[str, list[str]]  # their ids, by agent
    reload: list[str] = field(default_factory=list)
    restart: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Held:
    """What a node's folder holds at some moment."""

    config: NodeConfig
    files: bytes  # a digest of all files but the config

    @classmethod
    def of(cls, home: Path) -> "_Held | None":
        try:
            config = convert(read_document(home / folder.CONFIG, CONFIG_FORMAT), NodeConfig)
        except InputError:
            return None
        return cls(config, folder.digest_beside_config(home))


def deploy(scenario: Scenario, out: Path, hosts: Path | None = None, **options: Any) -> Deployed:
    """`options` are fields of `Record`. One that is None stays as it was last time."""
    before = read_record(out) or Record(format=FORMAT, name=scenario.public.name)
    record, graph = members.link(_settle(before, scenario, out, hosts, options), scenario)
    packer = Packer(scenario)
    public, public_files = folder.public_config(scenario, packer)
    configs = {name: folder.agent_config(scenario, name, packer) for name in record.members}
    files = {name: public_files | own for name, (_, own) in configs.items()}
    if record.target == "lan":
        for name in files:
            files[name][systemd.unit_name(name)] = systemd.unit(name)

    with_chargers = {
        name: ids for name in record.members if (ids := chargers(scenario.configs[name]))
    }
    held = {name: _Held.of(out / name) for name in record.members}
    authority = _authority(out, is_new=not before.enrolled)
    operator = Access.digest(token_at(out / OPERATOR / "token"))
    if not before.enrolled:  # so that a first run that is cut short can be run again
        write_record(out, record)
    for name in record.members:
        (out / name).mkdir(0o700, exist_ok=True)
        authority.equip(out / name, name, record.host_names(name), record.https)
        if name in with_chargers:
            token_at(out / name / OCPP_PASSWORD, OCPP_PASSWORD_BYTES)
    record = replace(record, files={name: sorted(each) for name, each in files.items()})
    write_record(out, record)

    known = set(before.enrolled)
    outcome = Deployed(
        record,
        joined=[name for name in record.members if name not in known],
        removed=[name for name in record.retired if name not in before.retired],
        warnings=[*scenario.warnings, *dict.fromkeys(packer.warnings), *_lost(scenario, record)],
        chargers={name: [each.id for each in keys] for name, keys in with_chargers.items()},
    )
    for name, neighbours in graph.neighbours().items():
        document = public | folder.wiring(scenario, record, name, neighbours, operator)
        stale = set(before.files.get(name, ())) - files[name].keys()
        folder.write_folder(out / name, document | {"agent": configs[name][0]}, files[name], stale)
        _review(out / name, held[name], outcome)
        if record.target == "compose" and os.getuid() == 0:
            folder.hand_over(out / name, compose.IMAGE_USER)
    _write_launch_file(out, before, outcome)
    return outcome


def _settle(
    before: Record, scenario: Scenario, out: Path, hosts: Path | None, options: dict[str, Any]
) -> Record:
    given = {key: value for key, value in options.items() if value is not None}
    if hosts and given.setdefault("target", "lan") != "lan":
        raise InputError(f"--hosts is for machines on a LAN, not for --target {given['target']}")
    agents = scenario.owners
    with within(out):
        record = members.enrol(replace(before, **given), agents)
        _check_room(out, before, record)
    if hosts:
        return replace(record, hosts=read_hosts(hosts, agents, record.retired))
    if record.target == "lan" and (homeless := [n for n in agents if n not in record.hosts]):
        raise InputError(f"agent {homeless[0]} has no address yet; give --hosts FILE")
    return record


def _lost(scenario: Scenario, record: Record) -> list[str]:
    """Warnings of brokers that a container cannot reach."""
    return [
        f"agent {name}: mqtt: in a container, {host} is the container itself"
        for name, config in scenario.configs.items()
        if config.mqtt and record.target != "lan"
        if (host := broker_address(config.mqtt)[0]) in ("localhost", "127.0.0.1", "::1")
    ]


def _check_room(out: Path, before: Record, record: Record) -> None:
    """Never write over what deploy did not write."""
    if out.exists() and not out.is_dir():
        raise InputError("this is a file; --out names a folder")
    known = set(before.enrolled)
    for name in record.members:
        if name.lower() in _LAUNCH_FILES.values():
            raise InputError(f"agent {name}: deploy needs that name for a file; give it another id")
    wanted = [name for name in record.members if name not in known]
    if record.target != "lan" and not (known and before.target == record.target):
        wanted.append(_LAUNCH_FILES[record.target])
    for name in wanted:
        path = out / name
        if path.is_file() or (path / folder.CONFIG).exists():
            raise InputError(
                f"{name} is there already, and {OPERATOR}/ has no record of it; restore that "
                "folder, or choose another --out"
            )


def _authority(out: Path, is_new: bool) -> Authority:
    home = out / OPERATOR
    if not out.exists() or not any(out.iterdir()):
        out.mkdir(parents=True, exist_ok=True)
        write_atomically(out / ".gitignore", b"# This folder holds keys and tokens.\n*\n")
    home.mkdir(0o700, exist_ok=True)
    return Authority.create(home) if is_new and not (home / CA).exists() else Authority(home)


def _review(home: Path, old: _Held | None, outcome: Deployed) -> None:
    """Record whether a freshly written folder needs a restart, a reload or missing files."""
    if old and (new := _Held.of(home)):
        was, now = old.config, new.config
        if (was.fixed_part, old.files) != (now.fixed_part, new.files):
            outcome.restart.append(home.name)
        elif (was.neighbour, was.retired) != (now.neighbour, now.retired):
            outcome.reload.append(home.name)
    if any(name.endswith(".py") for name in outcome.record.files[home.name]):
        try:  # a user's own model may open files that no key names
            config = load_config(home / folder.CONFIG)
            make_owner(config, config.agent, home.resolve(), live=False)
        except InputError as error:
            outcome.warnings.append(f"{home} does not run until you copy in what it lacks: {error}")


def _write_launch_file(out: Path, before: Record, outcome: Deployed) -> None:
    record = outcome.record
    if record.target == "compose":
        write_atomically(out / compose.FILE, compose.compose_file(record, outcome.chargers))
    elif record.target == "kubernetes":  # its Secrets hold every node's key
        folders = {name: folder.contents(out / name) for name in record.members}
        data = kubernetes.manifests(record, folders, outcome.warnings, outcome.chargers)
        write_atomically(out / kubernetes.FILE, data, 0o600)
    if before.enrolled and before.target not in (record.target, "lan"):
        (out / _LAUNCH_FILES[before.target]).unlink(missing_ok=True)
