"""`node.toml`: one agent's own devices, its neighbours' addresses, and the public config."""

import ipaddress
import re
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import replace

from peerwatt.protocol import algorithms
from peerwatt.protocol.errors import InputError
from peerwatt.protocol.messaging.link import Neighbour
from peerwatt.protocol.settings import AgentSettings
from peerwatt.protocol.state import shared
from peerwatt.scenarios.files.checking import convert, read_document, within
from peerwatt.scenarios.loading import check_public_config
from peerwatt.scenarios.schema import AgentConfig, PublicConfig, TomlTable, check_id

FORMAT = 1
OCPP_PASSWORD = "ocpp-password"  # a file beside the config
PEER_PORT, HTTP_PORT = 7400, 8400

Address = tuple[str, int]
FileName = Annotated[str, Meta(pattern=r"^[^\x00]+$")]


class PeerTls(TomlTable, frozen=True, kw_only=True):
    """The certificate's common name must be the agent's id."""

    ca: FileName
    certificate: FileName
    key: FileName


class HttpTls(TomlTable, frozen=True, kw_only=True):
    certificate: FileName
    key: FileName


class Peers(TomlTable, frozen=True, kw_only=True):
    listen: str = f":{PEER_PORT}"  # no host: every interface, IPv4 and IPv6
    tls: PeerTls | None = None
    secret_file: str | None = None  # in place of TLS: it authenticates, but does not encrypt
    timeout: Annotated[float, Meta(ge=0.1)] = 10.0
    directed: bool = False  # whether any link of the network is one-way or changes
    period: Annotated[int, Meta(ge=1)] = 1


class Http(TomlTable, frozen=True, kw_only=True):
    listen: str = f"127.0.0.1:{HTTP_PORT}"
    public: bool = False
    token_file: str = "token"
    operator_sha256: Annotated[str, Meta(pattern="^[0-9a-f]{64}$")] | None = None  # of the token
    tls: HttpTls | None = None


class NeighbourTable(TomlTable, frozen=True, kw_only=True):
    id: str
    address: str
    direction: Literal["both", "in", "out"] = "both"
    hears: list[int] | None = None  # on changing links, the phases; these replace `direction`
    sends: list[int] | None = None

    @classmethod
    def of(cls, neighbour: Neighbour, address: str, period: int) -> "NeighbourTable":
        if period > 1:
            hears, sends = list(neighbour.hears), list(neighbour.sends)
            return cls(id=neighbour.id, address=address, hears=hears, sends=sends)
        return convert(
            {"id": neighbour.id, "address": address, "direction": neighbour.direction}, cls
        )

    def neighbour(self) -> Neighbour:
        if self.hears is not None or self.sends is not None:
            return Neighbour(self.id, tuple(self.hears or ()), tuple(self.sends or ()))
        return Neighbour(self.id, (0,) * (self.direction != "out"), (0,) * (self.direction != "in"))


class NodeConfig(PublicConfig, frozen=True, kw_only=True):
    """Paths are relative to the file. `algorithm.name` is never `auto`: `deploy` resolves it."""

    members: Annotated[int, Meta(ge=1)]  # how many agents have ever been enrolled
    retired: list[str] = []  # noqa: RUF012 (those of them that were removed for good)
    state: FileName = "state.json"
    agent: AgentConfig
    peers: Peers = Peers()
    http: Http = Http()
    neighbour: list[NeighbourTable] = []  # noqa: RUF012

    @property
    def settings(self) -> AgentSettings:
        peers = self.peers
        return AgentSettings(
            self.agent.id, self.algorithm, peers.period, peers.directed, peers.timeout
        )

    @property
    def scenario(self) -> str:
        return self.fingerprint(self.peers.period, self.peers.directed)

    @property
    def roster(self) -> shared.SharedSettings:
        gone: shared.SharedSettings = {
            shared.LEFT + name: (shared.FINAL, "", True) for name in self.retired
        }
        return gone | shared.counter(shared.ENROLLED, self.members)

    @property
    def fixed_part(self) -> "NodeConfig":
        """What a running node cannot take from a changed file."""
        return replace(self, members=1, retired=[], neighbour=[])

    @property
    def addresses(self) -> dict[str, Address]:
        return {each.id: parse_address(each.address) for each in self.neighbour}


def load_config(path: Path) -> NodeConfig:
    document = read_document(path, FORMAT)
    with within(path):
        if isinstance(document.get("agent"), list):
            raise InputError("this is a scenario; `peerwatt deploy` splits it into node configs")
        config = convert(document, NodeConfig)
        check_public_config(config, path.parent)
        _check(config)
    return config


def _check(config: NodeConfig) -> None:
    peers, names = config.peers, [config.agent.id, *(each.id for each in config.neighbour)]
    with within("agent: id"):
        check_id(config.agent.id)
    if config.algorithm.name not in algorithms.ALGORITHMS:
        raise InputError(f"algorithm: name: expected one of {', '.join(algorithms.ALGORITHMS)}")
    if not (peers.tls or peers.secret_file):
        raise InputError("peers: give tls or secret_file, so that strangers cannot join")
    for key, address in (("peers: listen", peers.listen), ("http: listen", config.http.listen)):
        with within(key):
            parse_address(address)
    for table in config.neighbour:
        with within(f"neighbour {table.id}"):
            check_id(table.id)
            link = table.neighbour()
            if not parse_address(table.address)[0]:
                raise InputError("address: it needs a host")
            if names.count(table.id) > 1:
                raise InputError("id: used twice")
            phases = link.hears + link.sends
            if not (phases and all(0 <= phase < peers.period for phase in phases)):
                raise InputError(f"hears and sends: expected phases from 0 to {peers.period - 1}")
            if not peers.directed and (link.direction != "both" or peers.period > 1):
                raise InputError("a one-way or changing link needs peers.directed = true")
    if config.members - len(config.retired) < len({*names} - {*config.retired}):
        raise InputError(f"members: {config.members} is too few for this node and its neighbours")
    if config.agent.area and set(config.agent.area.across.values()) != set(names[1:]):
        raise InputError("neighbour: they must be the agents at the far ends of the tie lines")


def parse_address(text: str) -> Address:
    """host:port, [IPv6]:port, or :port."""
    host, colon, port = text.rpartition(":")
    bracketed = host.startswith("[") and host.endswith("]")
    is_port = re.fullmatch("[0-9]{1,5}", port) and int(port) < 2**16
    if not (colon and is_port) or (":" in host and not bracketed):
        raise InputError(f"{text!r} is not of the form host:port or [IPv6]:port")
    try:
        host.encode("idna")  # as every lookup does
    except UnicodeError:
        raise InputError(f"{host!r} is not a host name or an IP address") from None
    return host[1:-1] if bracketed else host, int(port)


def format_address(host: str, port: int) -> str:
    try:
        is_v6 = ipaddress.ip_address(host).version == 6
    except ValueError:
        is_v6 = False
    return f"[{host}]:{port}" if is_v6 else f"{host}:{port}"
