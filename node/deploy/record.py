"""What `deploy` must remember from one run to the next."""

import re
from pathlib import Path
from typing import Literal

import msgspec

from peerwatt.node.config import format_address
from peerwatt.node.deploy.hosts import Host, label, parse_host
from peerwatt.protocol.errors import InputError
from peerwatt.protocol.messaging.graphs import Edge
from peerwatt.scenarios.files.atomic import write_atomically
from peerwatt.scenarios.files.checking import convert, read_document, within
from peerwatt.scenarios.schema import TomlTable, check_id

FORMAT = 1
OPERATOR = "_operator"  # the folder of the CA, the token and this record; no id starts with "_"
RECORD = "deployment.json"

Target = Literal["compose", "lan", "kubernetes"]
# The files that `deploy` copies into a node's folder, and so the only ones that it may delete.
_COPY = re.compile(r"((public|own)/|mqtt-|peerwatt-)[\w-][\w.-]{0,249}")


class Record(TomlTable, frozen=True, kw_only=True):
    format: int
    name: str = ""
    target: Target = "compose"
    public: bool = False
    https: bool = False
    image: str | None = None
    enrolled: list[str] = []  # noqa: RUF012 (retired too; the order sets Compose's ports)
    retired: list[str] = []  # noqa: RUF012
    hosts: dict[str, Host] = {}  # noqa: RUF012 (on a LAN)
    shape: str | None = None  # what `links` first came from; None if the scenario lists its own
    links: list[Edge] = []  # noqa: RUF012
    files: dict[str, list[str]] = {}  # noqa: RUF012 (copied into each folder)

    @property
    def members(self) -> list[str]:
        retired = set(self.retired)
        return [name for name in self.enrolled if name not in retired]

    @property
    def project(self) -> str:
        """The name of the Compose project, or the Kubernetes namespace."""
        return label(f"peerwatt-{self.name}")

    def host(self, agent: str) -> Host:
        return self.hosts[agent] if self.target == "lan" else Host(label(agent))

    def published_port(self, agent: str) -> int:
        return self.host(agent).http_port + self.enrolled.index(agent)

    def url(self, agent: str) -> str:
        host = self.host(agent)
        name, port = {
            "lan": (host.name, host.http_port),
            "compose": ("127.0.0.1", self.published_port(agent)),
            "kubernetes": (f"{host.name}.{self.project}.svc", host.http_port),
        }[self.target]
        return f"http{'s' * self.https}://{format_address(name, port)}"

    def host_names(self, agent: str) -> list[str]:
        """Every name by which an HTTPS client may reach the node."""
        name = self.host(agent).name
        if self.target == "lan":
            return [name]
        in_cluster = [f"{name}.{self.project}.svc"] * (self.target == "kubernetes")
        return [name, *in_cluster, "localhost", "127.0.0.1"]


def read_record(out: Path) -> Record | None:
    path = out / OPERATOR / RECORD
    if not path.exists():
        return None
    document = read_document(path, FORMAT)
    with within(path):
        record = convert(document, Record)
        _check(record)
    return record


def _check(record: Record) -> None:
    with within("enrolled"):
        for name in record.enrolled:
            check_id(name)
        if len(set(record.enrolled)) < len(record.enrolled):
            raise InputError("an id is there twice")
    for name, host in record.hosts.items():
        with within(f"hosts: {name}"):
            parse_host([name, host.name, str(host.peer_port), str(host.http_port)])
    if loops := [a for a, b in record.links if a == b]:
        raise InputError(f"links: {loops[0]} is linked to itself")
    for name, files in record.files.items():
        if strange := [file for file in files if not _COPY.fullmatch(file)]:
            raise InputError(f"files: {name}: {strange[0]!r} is not a file that deploy copies")


def write_record(out: Path, record: Record) -> None:
    text = msgspec.json.format(msgspec.json.encode(record), indent=1)
    write_atomically(out / OPERATOR / RECORD, text + b"\n")
