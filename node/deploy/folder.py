"""One node's folder: its config, data files, keys and token, and nothing of any other agent."""

import hashlib
import os
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from peerwatt.node import config
from peerwatt.node.deploy import authority, kubernetes
from peerwatt.node.deploy.data import Files, Packer
from peerwatt.node.deploy.record import Record
from peerwatt.node.net.security import read_password
from peerwatt.protocol.messaging.link import Neighbour
from peerwatt.scenarios.files.atomic import write_atomically
from peerwatt.scenarios.files.checking import Document, within
from peerwatt.scenarios.files.text import read_text
from peerwatt.scenarios.files.writer import write_scenario
from peerwatt.scenarios.scenario import Scenario

CONFIG, TOKEN, STATE = "node.toml", "token", "state"
MQTT_PASSWORD, MQTT_CA = "mqtt-password", "mqtt-ca.pem"
_COMMENT = "Written by `peerwatt deploy`, which will write it again: edit the scenario instead."


def public_config(scenario: Scenario, packer: Packer) -> tuple[Document, Files]:
    """The part of the config, and the files, that are the same at every node."""
    public = replace(
        scenario.public,
        format=config.FORMAT,
        description="",
        algorithm=scenario.settings,
        circuit=[replace(each, members=[]) for each in scenario.public.circuit],
    )
    document = _plain(public)
    return document, packer.public(document)


def agent_config(scenario: Scenario, agent: str, packer: Packer) -> tuple[Document, Files]:
    document = _plain(scenario.configs[agent])
    files = packer.own(document.get("device", []))
    broker = document.get("mqtt", {})
    for key, name in (("password_file", MQTT_PASSWORD), ("ca", MQTT_CA)):
        if key in broker:
            with within(f"agent {agent}: mqtt: {key}"):
                read = read_password if key == "password_file" else read_text
                files[name], broker[key] = read(scenario.folder / broker[key]).encode(), name
    return document, files


def wiring(
    scenario: Scenario, record: Record, agent: str, neighbours: list[Neighbour], operator: str
) -> Document:
    """`operator` is the digest of the operator's token."""
    host, period = record.host(agent), len(scenario.graph.phases)
    identity = {"certificate": authority.CERTIFICATE, "key": authority.KEY}
    https = identity | {"certificate": authority.HTTPS_CERTIFICATE}
    peers = config.Peers(
        listen=host.listen(host.peer_port),
        tls=config.PeerTls(ca=authority.CA, **identity),
        timeout=scenario.network.timeout,
        directed=scenario.directed,
        period=period,
    )
    http = config.Http(
        listen=host.listen(host.http_port),
        public=record.public,
        operator_sha256=operator,
        tls=config.HttpTls(**https) if record.https else None,
    )
    tables = [
        config.NeighbourTable.of(each, record.host(each.id).address, period) for each in neighbours
    ]
    return {
        "members": len(scenario.graph.island_of(agent)) + len(record.retired),
        "retired": record.retired or None,
        "state": kubernetes.STATE if record.target == "kubernetes" else f"{STATE}/state.json",
        "peers": _plain(peers),
        "http": _plain(http),
        "neighbour": _plain(tables) or None,
    }


def write_folder(folder: Path, document: Document, files: Files, stale: Iterable[str]) -> None:
    """The config comes last, as a running node may read it at any moment."""
    (folder / STATE).mkdir(exist_ok=True)
    authority.token_at(folder / TOKEN)
    for name, data in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        write_atomically(folder / name, data, 0o600 if name == MQTT_PASSWORD else 0o666)
    # A feed's URL may hold a key.
    secret = any(isinstance(x, dict) and "url" in x for x in document.get("grid", {}).values())
    write_scenario(document, folder / CONFIG, _COMMENT, 0o600 if secret else 0o666)
    for name in stale:
        (folder / name).unlink(missing_ok=True)


def contents(folder: Path) -> Files:
    """All that a node needs to start. What it writes itself is left out."""
    paths = sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {
        path.as_posix(): (folder / path).read_bytes()
        for path in paths
        if not {STATE, "__pycache__"}.intersection(path.parts[:-1])
    }


def digest_beside_config(folder: Path) -> bytes:
    others = {name: data for name, data in contents(folder).items() if name != CONFIG}
    return hashlib.sha256(msgspec.msgpack.encode(others)).digest()


def hand_over(folder: Path, user: tuple[int, int]) -> None:
    for path in (folder, *folder.rglob("*")):
        os.chown(path, *user, follow_symlinks=False)


def _plain(table: Any) -> Any:
    return msgspec.to_builtins(table, builtin_types=(datetime,))
